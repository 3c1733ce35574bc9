"""`simulate`: does an estimator meet the bound?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jax_utmost.analysis import ambiguity
from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.descent import Batch
from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.estimator import Estimator
from jax_utmost.analysis.scene import Scene
from jax_utmost.analysis.visible_noise import Visible, VisibleNoise
from jax_utmost.common import checks
from jax_utmost.common.checks import AXES
from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import number, point
from jax_utmost.common.threads import core_count, in_threads, serial_blas
from jax_utmost.common.types import Known
from jax_utmost.engine import devices
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.geometry.globe import Frame, SensorFile
from jax_utmost.geometry.shapes import Obstacle, Shape, as_shape
from jax_utmost.models import Model

MAX_TRIALS = 100_000_000
# Trials that share one random stream. A longer run begins with the trials of a shorter one.
CHUNK = 2500


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Trial(Printable):
    """Maximum-likelihood estimates under simulated noise. The statistics leave out failed fits.

    Attributes:
        mse: The mean squared distance from the target in m², to compare with the CRLB's trace.
        mse_standard_error: Its standard error.
        bias: The mean error along each axis in metres, ``(n,)``.
        bias_standard_error: Its standard error, ``(n,)``.
        crlb: The Cramér-Rao bound in m², ``(n, n)``.
        estimates: ``(trials, n)``: ``target`` plus the errors, and NaN for failed fits.
        failed: The number of fits that did not converge, or ran to the edge of the region.
        notes: What a reader of these figures should know.
        sensors: The sensors, ``(m, n)``.
        target: The true position, ``(n,)``.

    >>> ju.simulate(ju.TOA(sigma=0.01), [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0]).estimates.shape
    (1000, 2)
    """

    mse: float
    mse_standard_error: float
    bias: np.ndarray
    bias_standard_error: np.ndarray
    crlb: np.ndarray
    estimates: np.ndarray
    failed: int
    notes: tuple[str, ...]
    sensors: np.ndarray
    target: np.ndarray

    def _tables(self) -> list[Table]:
        bound = np.trace(self.crlb)
        errors = zip(AXES, self.bias, self.bias_standard_error, strict=False)
        rows = [
            ["mse", f"{number(self.mse)} ± {number(self.mse_standard_error, 2)} m²"],
            ["bound", f"{number(bound)} m² (trace of the CRLB)"],
            ["mse / bound", f"{self.mse / bound:.3f} ± {self.mse_standard_error / bound:.3f}"],
            [
                "bias",
                ", ".join(f"{axis} {number(b, 2)} ± {number(e, 2)} m" for axis, b, e in errors),
            ],
            ["failed fits", f"{self.failed:,}"],
            *(["note", note] for note in self.notes),
        ]
        return [
            Table(
                f"{len(self.estimates):,} estimates of a target at {point(self.target)}", [], rows
            )
        ]


def simulate(
    model: Model | Sequence[Model],
    sensors: ArrayLike | SensorFile,
    target: ArrayLike,
    *,
    trials: int = 1000,
    seed: int = 0,
    known: Known = None,
    region: Shape | None = None,
    obstacles: Sequence[Obstacle | Shape] = (),
    max_range: float | None = None,
    min_in_view: int | None = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
    device: DeviceLike = None,
) -> Trial:
    """Draw noisy readings, locate the target from each, and compare the errors with the bound.

    Args:
        model: What the sensors measure. A list is a hybrid.
        sensors: Positions in metres, ``(m, n)``, or what `read_layout` returns. If that is in
            latitude and longitude, so are the target and the region, and errors are east, north
            and up at the target.
        target: The true position, ``(n,)``.
        trials: The number of draws.
        seed: Seeds the noise.
        known: Axes on which the estimator is told the position, such as ``"z"``.
        region: Where the estimator searches. By default, well around the sensors and the target.
            Of a prism, it takes the box around it.
        obstacles: As for `evaluate`, with ``max_range`` and ``min_in_view``. The estimator is told
            which sensors are heard, and how well.
        growth: As for `evaluate`, with ``reference_range``. The estimator is told each deviation.
        device: ``"cpu"``, ``"gpu"`` or a `jax.Device`.

    >>> trial = ju.simulate(ju.TOA(sigma=0.01), [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0])
    >>> round(trial.mse / 0.01**2)
    1
    """
    environment = Environment.of(
        model, obstacles, max_range, min_in_view, known, growth, reference_range
    )
    scene = Scene.of(sensors, target, "target", environment)
    if scene.targets.size != scene.sensors.shape[1]:
        raise ValueError(f"target must be one point, but has shape {np.shape(target)}")
    scene = scene._replace(targets=scene.targets.reshape(1, -1))
    trials = checks.whole_number("trials", trials, 2, MAX_TRIALS)
    seed = checks.whole_number("seed", seed, 0)
    sensing = scene.sensing(model)
    accuracy = scene.accuracy(sensing)
    if accuracy.on_sensor[0]:
        raise ValueError("the target is on top of a sensor, where no bound is defined: move it")
    if accuracy.in_view[0] < max(environment.min_in_view, 1):
        raise ValueError(f"the target is not served: it hears {accuracy.in_view[0]} of the sensors")
    if accuracy.singular[0]:
        raise ValueError(
            "the layout is singular at this target: "
            f"the direction {point(accuracy.unseen[0].round(3))} "
            "cannot be seen. Move or add a sensor, or mark that axis as known"
        )
    # The work is done about the target, so that map coordinates lose no digits.
    local, models = scene.offsets([0])[..., 0].T, [term.model for term in sensing.terms]
    roots = [each.alone(len(local)).whitener().matrix[..., 0] for each in models]
    gains = scene.gains()
    if environment.growth:
        trust = (environment.reference_range / np.linalg.norm(local, axis=1)) ** environment.growth
        gains = sparse.csr_array(trust[None] * (1 if gains is None else gains.toarray()))
    if gains is not None:
        noise = VisibleNoise(sensing)
        heard = Visible.of(gains, noise.every)
        local, roots = local[heard.sensors[:, 0]], noise.whiteners(heard)
    plane = ambiguity.best_plane(local, sensing.free)
    box = np.array(_search_box(scene, accuracy, local, region))
    estimator = Estimator(models, local, box, devices.find_device(device))
    colours = [np.linalg.pinv(root, rtol=1e-13).T for root in roots]

    def work(chunk: int) -> np.ndarray:
        count = min(CHUNK, trials - chunk * CHUNK)
        readings = []
        for index, (each, colour) in enumerate(zip(models, colours, strict=True)):
            shape = count, each.channels(local.shape[1]), len(colour)
            white = np.random.default_rng([seed, chunk, index]).standard_normal(shape)
            readings.append(each.disturb(local.T[:, None], list(white.swapaxes(0, 1) @ colour)))
        fit = estimator.locate(Batch([[part.T for part in own] for own in readings], roots))
        return np.where(fit.converged[:, None], fit.positions, np.nan)

    with serial_blas:
        errors = np.concatenate(list(in_threads(work, range(-(-trials // CHUNK)), core_count())))
    notes = list(accuracy.notes)
    if (
        plane.thickness <= ambiguity.FLAT
        and ambiguity.is_blind_to_mirrors(sensing)
        and region is None
    ):
        wrong = plane.height(errors) * plane.height(0 * local[0]) < 0
        errors[wrong] = plane.reflect(errors[wrong])
        notes.append("The estimator was told which side of the sensors the target is on.")
    elif (
        region is None
        and (own := ambiguity.to_the_targets_side(sensing, local, errors)) is not None
    ):
        errors = own
        notes.append("The estimator was told which of the two solutions is the target.")
    return _summary(errors[:, : scene.dim], accuracy, notes)


def _search_box(
    scene: Scene, accuracy: Accuracy, local: np.ndarray, region: Shape | None
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the search, about the target."""
    n = local.shape[1]
    free = np.isin(np.arange(n), np.delete(np.arange(scene.dim), accuracy.known))
    if region is None:
        points = np.concatenate([local, np.zeros((1, n))])
        margin = np.maximum(np.ptp(points, axis=0).max() / 2, 8 * np.resize(accuracy.sigma[0], n))
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    else:
        box = as_shape("region", region, scene.dim)
        if scene.frame is None:
            low, high = box.low - scene.targets[0], box.high - scene.targets[0]
        else:
            # Each side is measured along its own axis through the target.
            target = scene.geodetic[1].ravel()
            ends = [
                np.where(np.eye(n, scene.dim) > 0, each, target) for each in (box.low, box.high)
            ]
            low, high = (Frame(*target).local(each[[1, 0, 2]]).diagonal() for each in ends)
        if not ((low < 0) & (high > 0))[free].all():
            raise ValueError("region must have the target inside it, and not on its edge")
    return low * free, high * free


def _summary(errors: np.ndarray, accuracy: Accuracy, notes: list[str]) -> Trial:
    good = errors[np.isfinite(errors[:, 0])]
    failed = len(errors) - len(good)
    if len(good) < 2:
        good = np.full((2, errors.shape[1]), np.nan)
    if failed:
        notes.append(
            f"{failed:,} fits did not converge or ran to the edge of the region. They are left "
            "out, which makes the MSE look smaller than it is."
        )
    squares, root = (good**2).sum(axis=1), len(good) ** 0.5
    return Trial(
        mse=float(squares.mean()),
        mse_standard_error=float(squares.std(ddof=1) / root),
        bias=good.mean(axis=0),
        bias_standard_error=good.std(axis=0, ddof=1) / root,
        crlb=accuracy.crlb[0],
        estimates=errors + accuracy.targets[0],
        failed=failed,
        notes=tuple(notes),
        sensors=accuracy.sensors,
        target=accuracy.targets[0],
    )
