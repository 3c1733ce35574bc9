"""The paper's maximum-likelihood estimator, for `simulate` and `calibrate`: the host's part."""

from collections.abc import Sequence

import jax
import numpy as np

from jax_utmost.analysis import descent
from jax_utmost.analysis.ambiguity import best_plane
from jax_utmost.analysis.descent import Batch, Fit, SearchSpace
from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models import Model

# Fixes in one call on a CPU, where few keep a slow one from holding up the rest, and elsewhere.
LANES = {"cpu": 64, "other": 2048}


class Estimator:
    """Searches a ``box`` ``(2, n)``, which is flat along known axes, from a grid of ``points``.

    With ``offset``, it also fits one that all readings of a fix share.
    """

    def __init__(
        self,
        models: Sequence[Model],
        sensors: np.ndarray,
        box: np.ndarray,
        device: Device,
        points: int = 4000,
        offset: bool = False,
    ) -> None:
        self.models = tuple(models)
        self.offset = offset
        self.device = device
        low, high = box
        free = tuple(np.flatnonzero(box[1] > box[0]).tolist())
        side = round(points ** (1 / len(free)))
        # Off centre, so that no point falls on a sensor or a plane of symmetry.
        ticks = (np.arange(side) + 0.4813) / side
        lines = [a + (b - a) * ticks if b > a else [a] for a, b in zip(low, high, strict=True)]
        grid = np.reshape(np.meshgrid(*lines, indexing="ij"), (len(low), -1))
        cell = np.linalg.norm(high - low) / side
        plane = best_plane(sensors, free)
        self.search = SearchSpace(sensors.T.copy(), grid, np.array(cell), box, np.array(plane[:2]))

    def locate(self, batch: Batch) -> Fit:
        """With positions ``(fixes, n)``. A fix does not depend on the others of its batch."""
        count = batch.readings[0][0].shape[1]
        size = LANES.get(self.device.platform, LANES["other"])
        shared = batch._replace(readings=[], gains=None, known=None)
        own = batch._replace(roots=[], scale=None, effects=None)
        if batch.gains is not None:
            shared, own = shared._replace(roots=[]), own._replace(roots=batch.roots)
        fits, kernel = [], None
        with devices.working_on(self.device):
            search, shared = jax.device_put((self.search, shared), self.device)
            for first in range(0, count, size):
                lanes = np.minimum(np.arange(first, first + size), count - 1)
                part = jax.tree.map(lambda x, lanes=lanes: x.take(lanes, axis=-1), own)
                part = shared._replace(
                    readings=part.readings,
                    roots=part.roots or shared.roots,
                    gains=part.gains,
                    known=part.known,
                )
                kernel = kernel or self._kernel(part)
                fits.append(kernel(search, part))
            found = (np.concatenate(each, axis=-1)[..., :count] for each in zip(*fits, strict=True))
            return Fit(*(each.T for each in found))

    def _kernel(self, batch: Batch) -> Kernel:
        kinds = repr([(each.identity, each.options) for each in self.models])
        key = kinds, self.offset, repr(jax.tree.map(np.shape, (self.search, batch)))
        return Kernel(self.device, descent.locate, self.models, self.offset, key=key)
