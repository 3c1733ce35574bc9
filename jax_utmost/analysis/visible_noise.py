"""A model for targets that each hear only some sensors, with the covariance of just those."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jax_utmost.common.types import Sparse
from jax_utmost.models import General
from jax_utmost.models.noise import without_offset
from jax_utmost.models.sensing import Sensing


class Visible(NamedTuple):
    """For each target a list of sensors, ``(most, t)``, filled up with entries of no gain."""

    sensors: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, gains: Sparse, every: bool) -> Visible:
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

    def __init__(self, sensing: Sensing, plain: bool = False) -> None:
        """If ``plain``, the sensing is a `Sensing.geometry`."""
        self.sensing = sensing
        self.noises: list[tuple[Any, Any]] = []  # each model's mix and covariance, if it has them
        for term, root in zip(sensing.terms, sensing.roots, strict=True):
            if isinstance(term.model, General):
                given = term.model.arrays
                self.noises.append(
                    (root, np.eye(len(root))) if plain else (given["phi"], given["cov"])
                )
            elif root.ndim == 2:
                # Differences alone give the sensors' covariance but for an offset, which is fitted.
                inverse = np.linalg.pinv(root)
                cov = inverse @ inverse.T
                self.noises.append((None, cov + (len(root) < len(cov)) * cov.diagonal().mean()))
            else:
                self.noises.append((None, None))
        self.every = any(mix is not None for mix, _ in self.noises)

    def of(self, heard: Visible) -> Sensing:
        """With a whitener for each target. A reading that needs an unheard sensor is dropped."""
        roots, there = [], heard.gains.T > 0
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
        terms = tuple(term._replace(offset=bool(term.model.spent)) for term in self.sensing.terms)
        return self.sensing._replace(terms=terms, roots=tuple(roots))

    def whiteners(self, heard: Visible) -> list[np.ndarray]:
        """For a single target, each model's `Model.whitener` for the sensors that it hears."""
        own, found = self.of(heard), []
        for term, root in zip(own.terms, own.roots, strict=True):
            root = np.eye(root.shape[1])[..., None] * root if len(root) == 1 else root
            root = root * heard.gains[None]
            found.append((without_offset(root) if term.offset else root)[..., 0])
        return found
