"""Loops that stay loops. What one pass hands to the next is kept in cells."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jax_utmost.engine.fused.graph import Graph, Loop, each

# From the arrays before a pass to those after it.
Body = Callable[[list[np.ndarray]], list[np.ndarray]]


class Carried(NamedTuple):
    loop: Loop
    arrays: list[np.ndarray]  # as a pass finds them


def _flat(arrays: Sequence[np.ndarray]) -> list[int]:
    return [number for array in arrays for number in array.ravel().tolist()]


def _shaped(numbers: Sequence[int], like: Sequence[np.ndarray]) -> list[np.ndarray]:
    parts = np.split(np.array(numbers, int), np.cumsum([array.size for array in like])[:-1])
    return [part.reshape(array.shape) for part, array in zip(parts, like, strict=True)]


def carry(
    graph: Graph, body: Body, initial: list[np.ndarray], at_hand: Callable[[int], bool]
) -> Carried:
    """The first array is the condition.

    Entries that begin equal and stay equal share a cell, as the halves of a symmetric matrix do.
    They are found by assuming so, and parting those that a pass tells apart. An entry that no pass
    changes gets no cell, if its node is ``at_hand`` within the loop.
    """
    starts = _flat(initial)
    first = len(graph.nodes)
    # Entries of one group share a cell. Those of None have none.
    groups: list[Hashable] = ["condition", *starts[1:]]
    while True:
        cells: dict[Hashable, int] = {}
        for group, start in zip(groups, starts, strict=True):
            if group is not None and group not in cells:
                cells[group] = graph.unique("cell", graph.kind(start))
        old = [cells.get(group, start) for group, start in zip(groups, starts, strict=True)]
        new = _flat(body(_shaped(old, initial)))
        carried = [at for at, group in enumerate(groups) if group is not None]
        for at in carried:
            groups[at] = old[at], new[at]
        if len({groups[at] for at in carried}) > len(cells):
            continue
        needless = [at for at in carried[1:] if old[at] == new[at] and at_hand(starts[at])]
        if not needless:
            begun, following = ({old[at]: own[at] for at in carried} for own in (starts, new))
            return Carried(Loop(old[0], begun, following, first), _shaped(old, initial))
        for at in needless:
            groups[at] = None


def repeated(graph: Graph, body: Body, initial: list[np.ndarray], masked: bool) -> list[np.ndarray]:
    """The arrays after the last pass. If ``masked``, lanes may end after different passes."""
    if not masked:
        # There is at least one pass. What no pass changes is made here, and so before the loop.
        body(
            [each(lambda start: graph.unique("cell", graph.kind(start)), x.copy()) for x in initial]
        )
    loop, arrays = carry(graph, body, initial, at_hand=lambda _: True)
    for cell, value in loop.following.items() if masked else ():
        loop.following[cell] = graph.apply("select", loop.condition, value, cell)
    number = graph.unique("loop", "")
    graph.loops[number] = loop
    exits = {cell: graph.add("exit", graph.kind(cell), (number,), cell) for cell in loop.following}
    return _shaped([exits.get(entry, entry) for entry in _flat(arrays)], arrays)
