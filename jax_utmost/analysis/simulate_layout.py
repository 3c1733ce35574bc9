"""`simulate` for the built-in models: does an estimator meet the bound?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jax_utmost.analysis import ambiguity
from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.descent import Batch
from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.estimator import Estimator
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.scene import Scene
from jax_utmost.analysis.trial import Trial, trial_of
from jax_utmost.analysis.visible_noise import Visible, VisibleNoise
from jax_utmost.common.text import point
from jax_utmost.common.threads import core_count, in_threads, serial_blas
from jax_utmost.engine.devices import Device
from jax_utmost.geometry.globe import Frame, SensorFile
from jax_utmost.geometry.shapes import Shape, as_shape
from jax_utmost.models import Model

# Trials that share one random stream. A longer run begins with the trials of a shorter one.
CHUNK = 2500


class Sampling(NamedTuple):
    trials: int
    seed: int
    device: Device


def simulate_layout(
    model: Model | Sequence[Model],
    sensors: ArrayLike | SensorFile,
    target: ArrayLike,
    environment: Environment,
    region: Shape | None,
    sampling: Sampling,
) -> Trial:
    trials, seed, device = sampling
    scene = Scene.of(sensors, target, "target", environment)
    if scene.targets.size != scene.sensors.shape[1]:
        raise ValueError(f"target must be one point, but has shape {np.shape(target)}")
    scene = scene._replace(targets=scene.targets.reshape(1, -1))
    sensing = scene.sensing(model)
    accuracy = accuracy_of(scene, sensing)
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
    local = scene.paths(slice(1))[..., 0].T
    models = sensing.models
    gains = accuracy.gains
    roots = [np.diag(each) if each.ndim == 1 else np.asarray(each) for each in sensing.roots]
    if environment.growth:
        trust = (environment.reference_range / np.linalg.norm(local, axis=1)) ** environment.growth
        gains = sparse.csr_array(trust[None] * (1 if gains is None else gains.toarray()))
    if gains is not None:
        noise = VisibleNoise(sensing)
        heard = Visible.of(gains, noise.every)
        local = local[heard.sensors[:, 0]]
        roots = noise.whiteners(heard)
    plane = ambiguity.best_plane(local, sensing.free)
    box = np.array(_search_box(scene, accuracy, local, region))
    estimator = Estimator(models, local, box, device)
    effects = [
        term.rate * root.sum(axis=1) for term, root in zip(sensing.terms, roots, strict=True)
    ]
    colours = [np.linalg.pinv(root, rtol=1e-13).T for root in roots]

    def work(chunk: int) -> np.ndarray:
        count = min(CHUNK, trials - chunk * CHUNK)
        readings = []
        for index, (each, colour) in enumerate(zip(models, colours, strict=True)):
            shape = count, each.channels(local.shape[1]), len(colour)
            white = np.random.default_rng([seed, chunk, index]).standard_normal(shape)
            readings.append(each.disturb(local.T[:, None], list(white.swapaxes(0, 1) @ colour)))
        measured = [[part.T for part in own] for own in readings]
        fit = estimator.locate(Batch(measured, roots, effects=effects))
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
    return trial_of(
        errors[:, : scene.dim], accuracy.crlb[0], accuracy.sensors, accuracy.targets[0], notes
    )


def _search_box(
    scene: Scene, accuracy: Accuracy, local: np.ndarray, region: Shape | None
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the search, about the target."""
    n = local.shape[1]
    free = np.isin(np.arange(n), np.delete(np.arange(scene.dim), accuracy.known))
    if region is None:
        points = np.concatenate([local, np.zeros((1, n))])
        margin = np.maximum(np.ptp(points, axis=0).max() / 2, 8 * np.resize(accuracy.sigma[0], n))
        low = points.min(axis=0) - margin
        high = points.max(axis=0) + margin
    else:
        box = as_shape("region", region, scene.dim)
        if scene.frame is None:
            low = box.low - scene.targets[0]
            high = box.high - scene.targets[0]
        else:
            # Each side is measured along its own axis through the target.
            target = scene.given_targets[0]
            ends = [
                np.where(np.eye(n, scene.dim) > 0, each, target) for each in (box.low, box.high)
            ]
            low, high = (Frame(*target).local(each[[1, 0, 2]]).diagonal() for each in ends)
        if not ((low < 0) & (high > 0))[free].all():
            raise ValueError("region must have the target inside it, and not on its edge")
    return low * free, high * free
