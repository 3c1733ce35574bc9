"""A model for targets that each hear only some sensors, with the covariance of just those."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jax_utmost.models import General
from jax_utmost.models.sensing import Sensing


class Visible(NamedTuple):
    """For each target a list of sensors, ``(most, t)``, filled up with entries of no gain."""

    sensors: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, gains: csr_array, every: bool) -> Visible:
        """From a sparse ``(t, m)`` matrix. With ``every``, each list has all sensors in order."""
        if every:
            return cls(
                np.broadcast_to(np.arange(gains.shape[1])[:, None], gains.shape[::-1]),
                gains.toarray().T,
            )
        counts = np.diff(gains.indptr)
        place = (
            np.arange(gains.nnz) - np.repeat(gains.indptr[:-1], counts),
            np.repeat(np.arange(len(counts)), counts),
        )
        shape = counts.max(initial=1), len(counts)
        found = cls(np.zeros(shape, int), np.zeros(shape))
        found.sensors[place], found.gains[place] = gains.indices, gains.data
        return found


class VisibleNoise:
    """What it takes to narrow a `Sensing` to the sensors that are heard."""

    def __init__(self, sensing: Sensing) -> None:
        self.sensing = sensing
        # Each model's mix, if it has one, and its covariance, if that is not diagonal.
        self.noises: list[tuple[np.ndarray | None, np.ndarray | None]] = []
        for model, root in zip(sensing.models, map(np.asarray, sensing.roots), strict=True):
            if isinstance(model, General) and sensing.in_metres:
                self.noises.append((root, np.eye(len(root))))
            elif isinstance(model, General):
                self.noises.append((model.mix(root.shape[-1]), np.asarray(model.arrays["cov"])))
            elif root.ndim == 2:
                inverse = np.linalg.inv(root)
                self.noises.append((None, inverse @ inverse.T))
            else:
                self.noises.append((None, None))
        self.every = any(mix is not None for mix, _ in self.noises)

    def of(self, heard: Visible) -> Sensing:
        """With a whitener for each target. A reading that needs an unheard sensor is dropped."""
        roots = []
        there = heard.gains.T > 0
        for root, (mix, cov) in zip(self.sensing.roots, self.noises, strict=True):
            if cov is None:
                roots.append((root[heard.sensors] * there.T)[None])
                continue
            kept = there if mix is None else ~(~there @ (mix != 0).T)
            own = cov[heard.sensors.T[:, :, None], heard.sensors.T[:, None]] if mix is None else cov
            own = np.where(kept[:, :, None] & kept[:, None], own, np.eye(kept.shape[1]))
            whitener = np.linalg.inv(np.linalg.cholesky(own)) * kept[:, None]
            whitener = whitener if mix is None else whitener @ mix
            roots.append(np.pad(np.moveaxis(whitener, 0, -1), ((0, 1), (0, 0), (0, 0))))
        return self.sensing._replace(roots=tuple(roots))

    def whiteners(self, heard: Visible) -> list[np.ndarray]:
        """For a single target, each model's whitener ``(k, m)`` for the sensors that it hears."""
        roots = (np.asarray(each[..., 0]) for each in self.of(heard).roots)
        return [(np.diag(x[0]) if len(x) == 1 else x) * heard.gains.T for x in roots]
