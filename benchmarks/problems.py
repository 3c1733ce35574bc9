"""Seeded problems with correlated noise, and their values by textbook formulas."""

from typing import NamedTuple

import numpy as np

import jax_utmost as ju


class Problems(NamedTuple):
    kind: str  # toa, tdoa, rss or aoa
    cov: np.ndarray  # (scenarios, m, m)
    ranges: np.ndarray  # (scenarios, m)
    dim: int = 3

    def __len__(self):
        return len(self.cov)

    def first(self, count):
        return self.part(slice(count))

    def part(self, rows):
        return Problems(self.kind, self.cov[rows], self.ranges[rows], self.dim)

    def solve(self, criterion, **options):
        ranges = self.ranges if self.kind in ("rss", "aoa") else None
        model = getattr(ju, self.kind.upper())(self.cov)
        return ju.solve(model, criterion, dim=self.dim, ranges=ranges, **options)

    def weights(self):
        """W, with RSS in dB at a path loss of 2."""
        if self.kind == "tdoa":
            m = self.cov.shape[-1]
            K = np.eye(m)[1:] - np.eye(m)[0]
            return K.T @ np.linalg.inv(K @ self.cov @ K.T) @ K
        slope = {
            "toa": 1 + 0 * self.ranges,
            "aoa": 1 / self.ranges,
            "rss": 20 / np.log(10) / self.ranges,
        }
        return np.linalg.inv(self.cov) * slope[self.kind][:, :, None] * slope[self.kind][:, None, :]


def draw(kind, scenarios, count, dim=3, seed=0):
    """A third each of Wishart, autoregressive and equal correlations, with unequal sensors."""
    streams = np.random.default_rng([seed, count]).spawn(4)
    index = np.arange(count)
    cov = np.empty((scenarios, count, count))
    factors = streams[0].normal(size=(len(cov[::3]), count, count + max(2, count // 4)))
    wishart = factors @ factors.swapaxes(1, 2)
    root = np.sqrt(np.diagonal(wishart, axis1=1, axis2=2))
    cov[::3] = wishart / root[:, :, None] / root[:, None, :]
    rho = streams[1].uniform(0.2, 0.85, (scenarios, 1, 1))
    cov[1::3] = rho[1::3] ** np.abs(index[:, None] - index)
    cov[2::3] = rho[2::3] + (1 - rho[2::3]) * np.eye(count)
    sigma = np.exp(streams[2].uniform(-0.7, 0.7, (scenarios, count)))
    cov *= sigma[:, :, None] * sigma[:, None, :]
    return Problems(kind, cov, streams[3].uniform(50, 300, (scenarios, count)), dim)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def starts(shape, seed=0):
    return unit(np.random.default_rng(seed).normal(size=shape))


def size(criterion, W, H):
    """The criterion as a variance: for D, the determinant's n-th root."""
    H = unit(np.asarray(H, np.float64))
    information = np.nan_to_num(H.swapaxes(-1, -2) @ W @ H)
    variances = 1 / np.maximum(np.linalg.eigvalsh(information), 1e-300)
    if criterion == "D":
        return np.exp(np.log(variances).mean(axis=-1))
    return variances.sum(axis=-1) if criterion == "A" else variances.max(axis=-1)
