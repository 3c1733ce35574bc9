"""Five buoys time a sound. Two are moored, and three drift, so their positions are known less well.

Each scenario has another drift. The buoys' errors are unknowns too, with a prior.
"""

import jax.numpy as jnp
import numpy as np

import jax_utmost as ju

DRIFTS = np.array([False, False, True, True, True])


def arrivals(buoys, unknowns, drift):
    # The errors are in standard deviations, so that one prior serves every scenario.
    true = buoys + jnp.where(DRIFTS, drift, 1.0)[:, None] * unknowns["errors"]
    return jnp.linalg.norm(true - unknowns["source"], axis=1) + unknowns["clock"]


def spacing(buoys):
    """Buoys in one place would drift alike, which the model does not know."""
    first, second = np.triu_indices(5, 1)
    return 100 - jnp.linalg.norm(buoys[first] - buoys[second], axis=1)


model = ju.Custom(arrivals, sigma=3, interest="source", prior_sigma={"errors": 1})
sources = {"source": [[0, 900], [400, 700]], "clock": [0, 0], "errors": np.zeros((2, 5, 2))}
drifts = np.array([1.0, 5, 20])
bay = ju.Interval(-500, 500, (5, 2))
best = ju.optimize(model, bay, sources, constraints=spacing, scenarios=drifts)
for drift, value, buoys in zip(drifts, best.value, best.design, strict=True):
    print(f"A drift of {drift:g} m gives {value**0.5:.1f} m, with", buoys.round().tolist())
