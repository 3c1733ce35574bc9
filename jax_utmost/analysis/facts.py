"""A layout's score and what it rests on, as rows of a name and a fact."""

from collections import Counter

import numpy as np

from jax_utmost.analysis.accuracy import USABLE_DOP, Accuracy
from jax_utmost.analysis.objective import CAUSES, Objective, Score
from jax_utmost.common.text import number, percent, range_of, rounded_down
from jax_utmost.geometry.shapes import walls_among


def usable_limit(objective: Objective) -> str:
    if objective.accuracy:
        return f"within {objective.accuracy:g} m"
    return f"with a DOP of {USABLE_DOP:g} or less"


def usable_facts(objective: Objective, score: Score, accuracy: Accuracy) -> list[list[str]]:
    """The usable share, and where the rest is and why."""
    limit = usable_limit(objective)
    weighted = (
        " by weight" * bool(np.ptp(objective.weights))
        + ", after the loss of a sensor" * objective.spare
    )
    facts = [
        ["usable", f"{rounded_down(score.usable)} of the targets{weighted}: {limit}, and no twin"]
    ]
    if score.usable:
        facts.append(["error", f"{number(score.usable_error, 3)} m rms over the usable targets"])
    for cause, name in enumerate(CAUSES[1:], 1):
        rows = (score.causes == cause) & (objective.weights > 0)
        if rows.any():
            places = map(
                accuracy.scene.words, accuracy.scene.region.patches(np.flatnonzero(rows))[:3]
            )
            facts.append(
                [name, f"{percent(max(objective.share(rows), 0.001))}, around {', '.join(places)}"]
            )
    return facts


def value_facts(objective: Objective, score: Score) -> list[list[str]]:
    rule = objective.criterion
    facts = []
    meaning = f"{objective.over} " * (len(objective.weights) > 1) + rule.meaning
    if np.isfinite(score.value) or len(objective.weights) == 1:
        facts.append(["value", f"{number(score.value, 7)} {rule.unit}".strip() + f" ({meaning})"])
    if objective.accuracy:
        facts.append(
            [f"within {objective.accuracy:g} m", f"{percent(score.within)} of the targets"]
        )
    return facts + [["note", note] for note in score.notes]


def assumed_facts(accuracy: Accuracy) -> list[list[str]]:
    """The noise, the range and the walls that the figures rest on."""
    environment, sight = accuracy.scene.environment, accuracy.scene.sight
    noise = " and ".join(each.words() for each in accuracy.sensing.models)
    if environment.growth:
        noise += f", times (range / {environment.reference_range:.3g} m)^{environment.growth:.2g}"
    reach = "no limit" if sight.max_range is None else f"{range_of(np.ravel(sight.max_range))} m"
    if environment.min_in_view:
        reach += f"; a target must hear {environment.min_in_view} sensors"
    kinds = Counter(
        "block the signal"
        if x.noise == np.inf
        else f"cost {x.loss:g} dB and {x.noise:g} times the noise"
        for x in walls_among(sight.obstacles)
    )
    walls = "; ".join(f"{count:,} shapes that {kind}" for kind, count in kinds.most_common(6))
    facts = [["noise", noise], ["range", reach], ["walls", walls or "none in the way"]]
    if accuracy.targets.shape[-1] == 3:
        heights = accuracy.scene.given_targets[:, 2]
        known = "known" if 2 in accuracy.known else "estimated too"
        facts.append(["targets", f"at a height of {range_of(heights.ravel())} m, which is {known}"])
    return facts
