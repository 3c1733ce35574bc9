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
from jax_utmost.models.user_functions import describe
from jax_utmost.search.variables import Coordinates, Subset, Variable


class Space:
    """``data`` is the design with each variable replaced by its own."""

    def __init__(self, design: Tree) -> None:
        paths, self.tree = jax.tree.flatten_with_path(_checked("design", design))
        self.paths = [path for path, _ in paths]
        self.names = [jax.tree_util.keystr(path) for path, _ in paths]
        self.leaves = [leaf for _, leaf in paths]
        self.data = [each.data if isinstance(each, Variable) else each for each in self.leaves]
        self.variables = {k: x for k, x in enumerate(self.leaves) if isinstance(x, Variable)}
        every = self.variables.values()
        self.subsets = [each for each in every if isinstance(each, Subset) and each.rows]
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
        repeats = [isinstance(each, Subset) and each.repeats for each in every]
        self.repeats = np.repeat(np.array(repeats, bool), self._counts or 0)

    def split(self, choice: Coordinates) -> list[Coordinates]:
        """Each variable's own coordinates."""
        found, at, picked, leading = [], 0, 0, choice.x.shape[:-1]
        for each, size, count, first in zip(
            self.variables.values(), self._sizes, self._counts, self._firsts, strict=True
        ):
            x = choice.x[..., at : at + size].reshape(*leading, each.rows, each.width)
            picks = choice.picks[..., picked : picked + count] - first
            found.append(Coordinates(x, picks.reshape(*leading, each.rows, int(each.choices > 0))))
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

    def shaped(self, parts: Mapping[int, np.ndarray]) -> Tree:
        """Arrays for some of the variables, by their numbers, under their keys in the design."""
        found: Tree = {}
        for k, array in parts.items():
            if not self.paths[k]:
                return array
            inner = found
            for step in self.paths[k][:-1]:
                inner = inner.setdefault(step.key, {})
            inner[self.paths[k][-1].key] = array
        return found or None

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
        most = max([1, *(each.rows for each in self.variables.values())])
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
                if not each.rows:
                    parts.append(own)
                    continue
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
        given, parts = _checked("init", init), []
        for path, _ in jax.tree.flatten_with_path(given)[0]:
            if not any(path[: len(own)] == own for own in self.paths):
                name = jax.tree_util.keystr(path)
                raise ValueError(f"init{name} is not in the design: give it the design's keys")
        for k, each in self.variables.items():
            name, value = f"init{self.names[k]}", given
            for step in self.paths[k]:
                value = value.get(step.key) if isinstance(value, Mapping) else None
            wanted = jax.tree.leaves(each.shapes)
            layouts: set[object] = {jax.tree.structure(value), jax.tree.structure(each.shapes)}
            if len(layouts) > 1 or any(
                own.shape not in (like.shape, (scenarios, *like.shape))
                for own, like in zip(jax.tree.leaves(value), wanted, strict=True)
            ):
                raise ValueError(f"{name} must be an array of {describe(each.shapes)}")
            value = jax.tree.map(
                lambda x, like: np.broadcast_to(x, (scenarios or 1, *like.shape)),
                value,
                each.shapes,
            )
            parts.append(each.coordinates(name, value))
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
