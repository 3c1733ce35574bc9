"""Slow, plain versions of the mathematics, and helpers that the tests share."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import jax_utmost as ju

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
ANCHORS = np.array(
    [[0, 0, 2.45], [7.82, 0.15, 0.35], [7.64, 5.31, 2.6], [0.21, 5.18, 0.42], [3.9, -0.55, 2.75]]
)
COMMAND = [sys.executable, "-m", "jax_utmost"]


def run(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def covariance(seed, count, *batch):
    factor = np.random.default_rng(seed).normal(size=(*batch, count, count + 3))
    return factor @ factor.swapaxes(-1, -2) / count


def directions(seed, *shape):
    return unit(np.random.default_rng(seed).normal(size=shape))


def rotation(seed, dim=3):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]


def differences(count, reference=0):
    return np.delete(np.eye(count), reference, axis=0) - np.eye(count)[reference]


def weights(kind, cov, ranges=None, slope=1.0):
    if kind == "tdoa":
        K = differences(len(cov))
        return K.T @ np.linalg.inv(K @ cov @ K.T) @ K
    gains = np.ones(len(cov)) if ranges is None else slope / np.asarray(ranges)
    return np.linalg.inv(cov) * np.outer(gains, gains)


def of_information(criterion, eigenvalues):
    variances = 1 / np.asarray(eigenvalues, float)
    return {"A": variances.sum(), "D": np.log(variances).sum(), "E": variances.max()}[criterion]


def value(criterion, W, H):
    return of_information(criterion, np.linalg.eigvalsh(H.T @ W @ H))


def peeled(w, dim):
    """The information's eigenvalues at the optimum for W = diag(w)."""
    w = sorted(w, reverse=True)
    k = next(k for k in range(dim) if k == len(w) or w[k] <= sum(w[k:]) / (dim - k))
    return np.array(w[:k] + [sum(w[k:]) / (dim - k)] * (dim - k))


def excess(criterion, found, expected, dim=3):
    """How far a value is above another, as a share of the variance."""
    return np.expm1((found - expected) / dim) if criterion == "D" else found / expected - 1


def cases(name):
    return [json.loads(line) for line in (DATA / f"{name}.jsonl").read_text().splitlines()]


def model_of(case):
    options = {key: case[key] for key in ("cov", "sigma", "path_loss", "unit") if key in case}
    return getattr(ju, case["model"].upper())(**options)


def readings(kind, sensors, target, near):
    """What the sensors measure. Angles in 3-D are across the lines of sight to ``near``."""
    offsets = sensors - target
    ranges = np.linalg.norm(offsets, axis=1)
    if kind != "aoa":
        return [
            {"toa": ranges, "tdoa": ranges[1:] - ranges[0], "rss": -25 * np.log10(ranges)}[kind]
        ]
    azimuths = np.arctan2(offsets[:, 1], offsets[:, 0])
    if len(target) == 2:
        return [azimuths]
    flat = np.linalg.norm(unit(sensors - near)[:, :2], axis=1)
    return [azimuths * flat, np.arcsin(offsets[:, 2] / ranges)]


def fisher(kind, cov, sensors, target):
    """By central differences of the readings; RSS has a path loss of 2.5."""
    if kind == "tdoa":
        cov = differences(len(cov)) @ cov @ differences(len(cov)).T
    steps = 1e-5 * np.eye(len(target))
    slopes = [
        np.subtract(*(readings(kind, sensors, target + sign * step, target) for sign in (1, -1)))
        / 2e-5
        for step in steps
    ]
    return sum(J.T @ np.linalg.solve(cov, J) for J in np.moveaxis(slopes, 0, -1))


def model_for(kind, cov):
    return ju.RSS(cov, path_loss=2.5) if kind == "rss" else getattr(ju, kind.upper())(cov)
