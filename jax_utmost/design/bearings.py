def searches(solver, scenarios):
    from jax_utmost.design.search import Search
    yield Search(solver, scenarios)
