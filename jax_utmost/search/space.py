"""All the variables of a design as one vector, and the starts that are drawn for it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import checks
from jax_utmost.common.types import Tree
from jax_utmost.engine import lanes
from jax_utmost.search.variables import Coordinates, Subset, Variable


class Space:
    """``data`` is the design with each variable replaced by its own."""

    def __init__(self, design: Tree) -> None:
        paths, self.tree = jax.tree.flatten_with_path(_checked("design", design))
        self.names = [jax.tree_util.keystr(path) for path, _ in paths]
        self.leaves = [leaf for _, leaf in paths]
        self.data = [each.data if isinstance(each, Variable) else each for each in self.leaves]
        self.variables = {k: x for k, x in enumerate(self.leaves) if isinstance(x, Variable)}
        every = self.variables.values()
        self.subsets = [each for each in every if isinstance(each, Subset)]
        self._sizes = [each.rows * each.width for each in every]
        self._counts = [each.rows * bool(each.choices) for each in every]
        self.is_continuous = any(self._sizes)
        # One coordinate that does nothing stands in for none.
        self.bounded = np.ones(1, bool)
        if self.is_continuous:
            self.bounded = np.repeat([each.bounded for each in every], self._sizes)
        self.size = len(self.bounded)
        self.count = sum(self._sizes) + sum(self._counts)
        choices = np.array([each.choices for each in every], np.int32)
        # Picks are numbered through all the variables. Each has so many choices, from this first.
        self._firsts = np.cumsum(choices, dtype=np.int32) - choices
        self.choices = np.repeat(choices, self._counts or 0)
        self.firsts = np.repeat(self._firsts, self._counts or 0)

    def split(self, choice: Coordinates) -> list[Coordinates]:
        """Each variable's own coordinates."""
        found, at, picked, leading = [], 0, 0, choice.x.shape[:-1]
        for each, size, count, first in zip(
            self.variables.values(), self._sizes, self._counts, self._firsts, strict=True
        ):
            x = choice.x[..., at : at + size].reshape(*leading, each.rows, each.width)
            picks = choice.picks[..., picked : picked + count] - first
            found.append(Coordinates(x, picks.reshape(*leading, each.rows, count // each.rows)))
            at, picked = at + size, picked + count
        return found

    def joined(self, parts: Iterable[Coordinates], count: int) -> Coordinates:
        """The inverse of `split`, for ``count`` choices."""
        x, picks = [np.zeros((count, int(not self.is_continuous)))], [np.zeros((count, 0))]
        for part in parts:
            x.append(part.x.reshape(count, -1))
            picks.append(part.picks.reshape(count, -1))
        return Coordinates(np.hstack(x), (np.hstack(picks) + self.firsts).astype(np.int32))

    def values(self, data: Tree, choice: Coordinates) -> Tree:
        """The variables, as the user's functions take them."""
        found = list(data)
        for (k, each), own in zip(self.variables.items(), self.split(choice), strict=True):
            found[k] = each.value(data[k], own)
        return jax.tree.unflatten(self.tree, found)

    def largest_by_variable(self, x: Array) -> Array:
        """``(n, lanes)``, with each coordinate given the largest of its variable's."""
        parts = jnp.split(x, np.cumsum([size for size in self._sizes if size][:-1], dtype=int))
        return jnp.concatenate(
            [jnp.broadcast_to(lanes.largest(each), each.shape) for each in parts]
        )

    def _each(self, seed: Sequence[int]) -> list[tuple[Variable, np.random.Generator]]:
        return [(each, np.random.default_rng([*seed, k])) for k, each in self.variables.items()]

    def draw(self, seed: Sequence[int], count: int) -> Coordinates:
        """``count`` random choices. More of them begin with the same ones."""
        return self.joined((each.draw(rng, count) for each, rng in self._each(seed)), count)

    def zoomed(self, seed: Sequence[int], count: int, hints: np.ndarray) -> Coordinates:
        parts = (each.zoomed(rng, count, hints) for each, rng in self._each(seed))
        return self.joined(parts, count)

    def changes(
        self, seed: Sequence[int], count: int, all_near: bool = False
    ) -> Callable[[np.ndarray, Coordinates], Coordinates]:
        """``count`` changes of a design, as a function of their numbers and of a design for each.

        Each moves from one to three rows of every variable, such as two sensors. Every fourth
        also exchanges two rows, which a descent cannot do for sensors that differ. A quarter move
        their rows `Variable.nearby`, and the others anywhere.
        """
        most = max((each.rows for each in self.variables.values()), default=1)
        rng, drawn = np.random.default_rng(seed), self.draw(seed, count)
        turns, lots = rng.random((count, most)), rng.random((count, most, 2))

        def changed(numbers: np.ndarray, old: Coordinates) -> Coordinates:
            few, near = numbers[:, None] % 4, ((numbers // 4 % 4 == 3) | all_near)[:, None, None]
            parts = []
            for each, own, new in zip(
                self.variables.values(),
                self.split(old),
                self.split(rows_of(drawn, numbers)),
                strict=True,
            ):
                chosen = (turns[numbers, : each.rows] + each.idle).argsort(axis=1)
                last = max(np.sum(~each.idle), 1)
                pairs = np.where(few == 0, chosen[:, :last][:, -2:], 0)
                order = np.tile(np.arange(each.rows), (len(numbers), 1))
                np.put_along_axis(order, pairs, pairs[:, ::-1], axis=1)
                own = Coordinates(*(np.take_along_axis(x, order[..., None], 1) for x in own))
                new = _either(near, each.nearby(own, new, lots[numbers, : each.rows]), new)
                moved = (chosen.argsort(axis=1) < np.maximum(few, 1)) & each.fits(own, new)
                parts.append(_either(moved[..., None], new, own))
            return self.joined(parts, len(numbers))

        return changed

    def nudged(self, old: Coordinates, moves: np.ndarray) -> Coordinates:
        """With ``moves`` ``(..., n)`` added. One that would leave the limits goes the other way."""
        leaves = self.bounded & (abs(old.x + moves - 0.5) > 0.5)
        return old._replace(x=old.x + np.where(leaves, -moves, moves))

    def choice_of(self, init: Tree, scenarios: int | None) -> Coordinates:
        """From values of the variables, for all the scenarios or with an axis of them."""
        paths = jax.tree.flatten_with_path(_checked("init", init))[0]
        given, parts = {jax.tree_util.keystr(path): leaf for path, leaf in paths}, []
        if extra := set(given) - set(self.names):
            raise ValueError(f"init{min(extra)} is not in the design: give it the design's keys")
        for k, each in self.variables.items():
            name, value = f"init{self.names[k]}", given.get(self.names[k])
            if value is None or value.shape not in (each.shape, (scenarios, *each.shape)):
                raise ValueError(f"{name} must be an array of shape {each.shape}")
            parts.append(
                each.coordinates(name, np.broadcast_to(value, (scenarios or 1, *each.shape)))
            )
        return self.joined(parts, scenarios or 1)


def rows_of(choices: Coordinates, rows: np.ndarray) -> Coordinates:
    return Coordinates(choices.x[rows], choices.picks[rows])


def _either(chosen: np.ndarray, new: Coordinates, old: Coordinates) -> Coordinates:
    return Coordinates(np.where(chosen, new.x, old.x), np.where(chosen, new.picks, old.picks))


def _checked(name: str, design: Tree) -> Tree:
    if isinstance(design, Mapping):
        return {key: _checked(f"{name}[{key!r}]", each) for key, each in design.items()}
    if isinstance(design, Variable) and name.startswith("design"):
        return design
    array = checks.finite_array(name, design)
    return array.astype(np.int64) if np.asarray(design).dtype.kind in "iu" else array
