"""Simulated logs. Six sensors in 2-D serve most tests, and so they share two kernels."""

import numpy as np

SENSORS = np.array([[0, 0], [10, 0.5], [20, 0], [20, 12], [9, 12], [0, 11.0]])
OFFSETS = np.array([0.5, -0.2, 0.9, 0.1, -0.6, 0.3])


def walk(count):
    time = np.linspace(0, 60, count)
    return np.column_stack([10 + 8.5 * np.sin(time), 6 + 4.5 * np.sin(0.61 * time + 1)])


def readings(
    kind, positions, sigma=0.1, slope=1, growth=0, correlation=None, sensors=SENSORS, seed=0
):
    """The deviation is ``sigma`` at 10 m."""
    rng, ranges = np.random.default_rng(seed), np.linalg.norm(positions[:, None] - sensors, axis=2)
    noise = rng.multivariate_normal(
        np.zeros(6), np.eye(6) if correlation is None else correlation, len(ranges)
    )
    noise *= sigma * (ranges / 10) ** growth
    if kind == "rss":
        return -50 + 5 * OFFSETS - 10 * slope * np.log10(ranges) + noise
    return (
        OFFSETS + slope * ranges + noise + (kind == "tdoa") * rng.uniform(0, 1e4, (len(ranges), 1))
    )


def bearings(positions, seed=0):
    """From x towards y, with a deviation of 0.02 rad."""
    x, y = (positions[:, None] - SENSORS).transpose(2, 0, 1)
    return np.random.default_rng(seed).normal(np.arctan2(y, x) + OFFSETS / 5, 0.02)
