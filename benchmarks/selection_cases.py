"""Nine choices among candidates, as arguments of `optimize`, and what is known of their optima.

`BEST` is the best of exchange from many starts, of tabu search and of annealing. `RELAXED` is a
dual bound of the relaxation, rounded down.
"""

import jax.numpy as jnp
import numpy as np

import jax_utmost as ju
from benchmarks.custom_cases import distance, lattice


def _linear(seed, count, shape, criterion):
    rows = np.random.default_rng(seed).normal(size=shape)
    return {
        "model": ju.Custom(lambda chosen, x: chosen @ x, sigma=1),
        "design": ju.Subset(rows, count),
        "unknowns": np.zeros((1, shape[1])),
        "criterion": criterion,
    }


def linear_d():
    """25 of 100 random readings of 20 unknowns, as in Joshi and Boyd (2009)."""
    return _linear(1, 25, (100, 20), "D")


def linear_d_large():
    return _linear(2, 100, (1000, 20), "D")


def linear_a():
    return _linear(3, 12, (40, 8), "A")


def linear_e():
    return _linear(4, 15, (200, 6), "E")


def many_candidates():
    return _linear(10, 30, (100_000, 10), "D")


def _slant(masts, source):
    return distance(masts, jnp.append(source["target"], 0)[None])


def _tdoa(seed, over):
    """12 of 2,000 masts for 49 targets. The noise grows with range."""
    masts = np.random.default_rng(seed).uniform([-500, -500, 10], [500, 500, 40], (2000, 3))
    model = ju.Custom(
        lambda masts, source: _slant(masts, source) + source["clock"],
        sigma=lambda masts, source: 1 + _slant(masts, source) / 200,
        interest="target",
    )
    sources = {"target": lattice(*[np.linspace(-300, 300, 7)] * 2), "clock": np.zeros(49)}
    return {"model": model, "design": ju.Subset(masts, 12), "unknowns": sources, "over": over}


def tdoa_mean():
    return _tdoa(5, "mean")


def tdoa_worst():
    return _tdoa(6, "worst")


def blood_samples():
    """Eight of 96 quarter hours after an injection, for 20 patients with two compartments."""

    def concentrations(hours, logs):
        clearance, central, flow, outer = jnp.exp(logs)
        out, there, back = clearance / central, flow / central, flow / outer
        half = (out + there + back) / 2
        root = jnp.sqrt(half**2 - out * back)
        fast, slow = half + root, half - root
        both = (fast - back) * jnp.exp(-fast * hours) + (back - slow) * jnp.exp(-slow * hours)
        return 100 / central * both / (2 * root)

    def sigma(hours, logs):
        return 0.05 + 0.1 * concentrations(hours, logs)

    return {
        "model": ju.Custom(concentrations, sigma=sigma, prior_sigma=0.4),
        "design": ju.Subset(np.arange(1, 97) / 4, 8),
        "unknowns": np.random.default_rng(7).normal(np.log([4, 12, 9, 30]), 0.4, (20, 4)),
        "criterion": "D",
    }


def range_bearing():
    """Ten of 300 radars, each of its own grade, beside a field of 16 targets."""
    rows = np.random.default_rng(8).uniform([-1000, -600, 0.7], [1000, 0, 1.5], (300, 3))

    def readings(radars, target):
        east, north = (target[None] - radars["place"]).T
        return {"range": jnp.hypot(east, north), "bearing": jnp.arctan2(east, north)}

    def sigma(radars, target):
        return {"range": 3 * radars["grade"], "bearing": 0.01 * radars["grade"]}

    return {
        "model": ju.Custom(readings, sigma=sigma),
        "design": ju.Subset({"place": rows[:, :2], "grade": rows[:, 2]}, 10),
        "unknowns": lattice(np.linspace(-600, 600, 4), np.linspace(200, 1100, 4)),
    }


def shadowing():
    """Eight of 60 masts that read a signal's strength. Near ones share their shadowing."""
    masts = np.random.default_rng(9).uniform([-100, -100, 10], [100, 100, 30], (60, 3))

    def strengths(masts, source):
        return source["power"] - 30 * jnp.log10(_slant(masts, source))

    def cov(masts, source):
        squares = ((masts[:, None, :2] - masts[None, :, :2]) ** 2).sum(-1)
        return 12 * jnp.exp(-squares / 50**2) + 4 * jnp.eye(len(masts))

    return {
        "model": ju.Custom(strengths, cov=cov, interest="target"),
        "design": ju.Subset(masts, 8),
        "unknowns": {"target": lattice(*[[-50, 0, 50]] * 2), "power": np.zeros(9)},
    }


BEST = {
    linear_d: -64.1579737,
    linear_d_large: -100.436502,
    linear_a: 0.668707099,
    linear_e: 0.0396837538,
    tdoa_mean: 2.74492492,
    tdoa_worst: 3.02127315,
    blood_samples: -16.7048706,
    range_bearing: 1.95418607,
    shadowing: 298.926286,
}
RELAXED = {
    linear_d: -66.020446,
    linear_d_large: -100.509385,
    linear_a: 0.63015496,
    linear_e: 0.035194716,
    tdoa_mean: 2.3931982,
    tdoa_worst: 2.5080332,
    blood_samples: -16.719555,
    range_bearing: 1.9521427,
}
CASES = {case.__name__: case for case in BEST}
