"""Most of a test run is compilation, so a test takes six sensors in 3-D unless it needs others.

That shape, and those of many sensors, are compiled as users get them. The rest see little work, and
are compiled in a hurry, as the `solve` command does. `pytest --optimized` turns that off.
"""

from jax_utmost.design import rounds
from jax_utmost.search.state import Traits


def _is_hurried(form):
    common = (form.sensors, form.dim) == (6, 3) and form.traits._replace(limited=False) == Traits()
    return form.tiling.hurried or not (common or form.sensors > 32)


def hurry():
    rounds.is_hurried = _is_hurried
