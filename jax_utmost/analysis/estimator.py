"""The paper's maximum-likelihood estimator, for `simulate` and `calibrate`: the host's part."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from jax_utmost.analysis import descent
from jax_utmost.analysis.descent import Batch, Fit, SearchSpace, Starts
from jax_utmost.common.robust import median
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
        self.free = np.flatnonzero(box[1] > box[0])
        self.side = round(points ** (1 / len(self.free)))
        indices = np.indices([self.side if x else 1 for x in box[1] > box[0]]).reshape(
            box.shape[1], -1
        )
        self.search = SearchSpace(sensors.T.copy(), box, indices)

    def _starts(self, heard: np.ndarray) -> Starts:
        """For the sensors ``(m, lanes)`` that each fix hears.

        A cost has its narrow valleys among those sensors, and wider ones the further from them. So
        the grid is fine about their middle, and its steps grow with the distance from there.
        """
        sensors, box, _ = self.search
        places = np.where(heard, sensors[..., None], np.nan)
        middle = median(places, 1)
        spread = 2 * median(np.linalg.norm((places - middle)[self.free], axis=0), 0)
        spread = np.maximum(spread, 1e-4 * np.linalg.norm(box[1] - box[0]))
        low, high = np.arcsinh((box[..., None, None] - middle) / spread)
        # Off centre, so that no point falls on a sensor or a plane of symmetry.
        ticks = (np.arange(self.side)[:, None] + 0.4813) / self.side
        lines = middle + spread * np.sinh(low + (high - low) * ticks)
        cell = np.linalg.norm(np.diff(lines, axis=1).min(axis=1), axis=0)
        centre = np.nanmean(places, axis=1)
        about = np.nan_to_num(places - centre[:, None])[self.free].T
        normal = np.zeros(centre.shape)
        normal[self.free] = np.linalg.eigh(about.mT @ about)[1][..., 0].T
        return Starts(lines, cell, np.array([centre, normal]))

    def locate(self, batch: Batch) -> Fit:
        """With positions ``(fixes, n)``. A fix does not depend on the others of its batch."""
        m, count = batch.readings[0][0].shape
        size = LANES.get(self.device.platform, LANES["other"])
        heard = np.ones((m, 1), bool) if batch.gains is None else np.asarray(batch.gains) > 0
        starts = self._starts(heard)

        def part(first: int) -> tuple[Starts, Batch]:
            lanes = np.minimum(np.arange(first, first + size), count - 1)
            taken = functools.partial(jax.tree.map, lambda x: x.take(lanes, axis=-1))
            if batch.gains is None:
                return starts, batch._replace(readings=taken(batch.readings))
            return taken(starts), taken(batch._replace(scale=None))._replace(scale=batch.scale)

        with devices.working_on(self.device):
            search = jax.device_put(self.search, self.device)
            if batch.gains is None:
                starts, roots = jax.device_put((starts, batch.roots), self.device)
                batch = batch._replace(roots=roots)
            kernel = self._kernel(*part(0))
            fits = [kernel(search, *part(first)) for first in range(0, count, size)]
            found = (np.concatenate(each, axis=-1)[..., :count] for each in zip(*fits, strict=True))
            return Fit(*(each.T for each in found))

    def _kernel(self, starts: Starts, batch: Batch) -> Kernel:
        kinds = repr([(each.identity, each.options) for each in self.models])
        key = kinds, self.offset, repr(jax.tree.map(np.shape, (self.search, starts, batch)))
        return Kernel(self.device, descent.locate, self.models, self.offset, key=key)
