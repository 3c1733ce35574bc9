"""A start for `place` from the optimal directions that `solve` finds."""

import numpy as np

from jax_utmost.directions.solve import solve
from jax_utmost.models.sensing import has_own_rows
from jax_utmost.placement.problem import SearchOptions
from jax_utmost.placement.site import OpenSite

# Directions say little once the targets spread over this share of the distance to the mounts.
COMPACT = 0.1
# Up to so many sensors, random starts find as much.
FEW = 8


def from_solve(site: OpenSite, options: SearchOptions) -> np.ndarray | None:
    """A layout, if the site is close to the problem that `solve` answers.

    It helps only where noise is correlated: otherwise there are no poor local minima to avoid,
    and compiling the solver would take longer than the whole search.
    """
    sensing, models = site.sensing, site.site.models
    plain = (
        len(models) == len(sensing.terms) == 1
        and len(sensing.free) == site.site.dim
        and not len(site.site.constraints.installed)
        and not has_own_rows(sensing.models[0])
        and sensing.prior is None
    )
    if not plain or sensing.independent or site.count <= FEW:
        return None
    drawn = site.sensors.draw(np.random.default_rng(options.seed), 2048)
    points = site.sensors.placed(drawn).points[:, : site.count] - site.origin
    distances = np.linalg.norm(points, axis=-1) + 1e-300
    if np.linalg.norm(site.targets, axis=1).max() > COMPACT * np.median(distances):
        return None
    design = solve(
        models[0],
        site.site.objective.criterion.name,
        dim=site.site.dim,
        ranges=np.quantile(distances, 0.05, axis=0) + 1e-30,
        seed=options.seed,
        certify=False,
        device=options.device,
    )
    aligned = (np.vecdot(points, design.directions) / distances).argmax(axis=0)
    return np.asarray(points[aligned, np.arange(site.count)] + site.origin)
