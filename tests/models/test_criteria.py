import jax
import numpy as np
import pytest
from scipy import optimize

from benchmarks.host_peers import ConvexE
from jax_utmost.models.criteria import CRITERIA

JITTED = {name: jax.jit(each.proximal) for name, each in CRITERIA.items()}


def proximal(name, s, a):
    with jax.enable_x64(True):
        return np.asarray(JITTED[name](np.asarray(s, float), np.float64(a)))


@pytest.mark.parametrize("dim", [2, 3])
def test_projected_newton_solves_the_convex_problem_of_e(dim):
    rng, convex = np.random.default_rng(dim), ConvexE(dim)
    for s in [*rng.uniform(0, 4, (20, dim)), np.zeros(dim), np.full(dim, 2.0)]:
        a = 10 ** rng.uniform(-1, 1)
        ours, theirs = proximal("E", s, a), convex(s, a)

        def objective(gamma, s=s, a=a):
            return np.max(gamma**-2) + a / 2 * gamma @ gamma - s @ gamma

        np.testing.assert_allclose(ours, theirs, rtol=1e-3)
        assert objective(ours) <= objective(theirs) + 1e-12


@pytest.mark.parametrize(("name", "power"), [("A", 3), ("D", 1)])
@pytest.mark.parametrize("a", [1e-8, 1.0, 1e8])
def test_scalar_problems_reach_their_roots_at_any_scale(name, power, a):
    s = np.array([0.0, 1e-3, 1e3])
    roots = [
        np.exp(
            optimize.brentq(
                lambda z, each=each: a * np.exp(z) - each - 2 * np.exp(-power * z),
                -40,
                40,
                xtol=1e-14,
            )
        )
        for each in s
    ]
    np.testing.assert_allclose(proximal(name, s, a), roots, rtol=1e-11)
