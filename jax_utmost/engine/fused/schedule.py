"""From the graph to a `Program`: only what is needed, in an order that keeps few values alive."""

from __future__ import annotations

from collections import ChainMap, Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jax_utmost.engine.fused.graph import TOO_LARGE, Graph, Loop, Node, Place, Untranslatable

# Compiling takes about as long as XLA does up to so many operations, and longer from then on.
MOST_OPERATIONS = 40_000
# These have no place in a block. They are read wherever they are used.
LEAVES = frozenset({"constant", "job", "read", "cell", "entry"})


class Store(NamedTuple):
    target: int | Place  # a cell, or a place in the job's row of an output
    value: int


class Repeat(NamedTuple):
    condition: int  # a cell
    body: Block


# A number stands for the computing of that value.
Block = list[int | Store | Repeat]


class Program(NamedTuple):
    """Each job runs ``load``, then ``step`` while the cell ``going`` is true, and then ``result``.

    Without steps there is only a ``result``. Besides those of the graph, ``values`` has the
    operations fma, fms and fnma: a b + c, a b - c and c - a b, with one rounding.
    """

    values: list[Node]
    load: Block
    step: Block
    result: Block
    going: int | None
    state: list[int]  # the cells that ``load`` fills
    inputs: list[int]  # the numbers of those that are read, in the order of the kernel's arguments
    outputs: list[tuple[str, int]]  # the kind of each, and its entries for one job


class _Scheduler:
    def __init__(self, graph: Graph, steps: Loop | None, roots: Iterable[int]) -> None:
        self.nodes = dict(graph.nodes)
        self.loops = graph.loops
        self.uses = self._counted([*graph.loops.values(), *filter(None, [steps])], roots)
        self.values: list[Node] = []
        self.leaves: dict[Node, int] = {}
        self.needs: dict[int, list[int]] = {}
        self._contract()

    def _counted(self, loops: list[Loop], roots: Iterable[int]) -> Counter[int]:
        """How often each node that is needed is used. A cell is needed only if it is read."""
        owners = {cell: loop for loop in loops for cell in loop.initial}
        uses: Counter[int] = Counter()
        waiting = list(roots)
        while waiting:
            number = waiting.pop()
            uses[number] += 1
            if uses[number] > 1:
                continue
            operation, _, operands, detail = self.nodes[number]
            waiting += operands
            if operation == "cell":
                waiting += owners[number].initial[number], owners[number].following[number]
            elif operation == "exit":
                assert isinstance(detail, int)
                waiting += detail, owners[detail].condition
        if len(uses) > 2 * MOST_OPERATIONS:
            raise Untranslatable(TOO_LARGE)
        return uses

    def _contract(self) -> None:
        """A product that only one sum takes becomes a part of it."""
        for number in self.uses:
            operation, kind, operands, _ = self.nodes[number]
            if operation not in ("add", "sub") or kind[0] != "f":
                continue
            for side in (0, 1):
                product = self.nodes[operands[side]]
                if product.operation == "mul" and self.uses[operands[side]] == 1:
                    name = "fma" if operation == "add" else ("fms", "fnma")[side]
                    self.nodes[number] = Node(name, kind, (*product.operands, operands[1 - side]))
                    break

    def live(self, cells: dict[int, int]) -> dict[int | Place, int]:
        return {cell: value for cell, value in cells.items() if self.uses[cell]}

    def _operands(self, number: int) -> Sequence[int]:
        """Those of a loop are all that it takes from outside."""
        if number not in self.loops:
            return self.nodes[number].operands
        if number not in self.needs:
            loop = self.loops[number]
            reached = self._reached(self.live(loop.following).values(), loop.first)
            outside = sorted(each for each in reached if each < loop.first)
            self.needs[number] = [*self.live(loop.initial).values(), *outside]
        return self.needs[number]

    def _reached(self, roots: Iterable[int], first: int) -> set[int]:
        reached = set(roots)
        waiting = list(reached)
        while waiting:
            if (number := waiting.pop()) >= first:
                new = [each for each in self._operands(number) if each not in reached]
                reached.update(new)
                waiting += new
        return reached

    def _ordered(self, roots: set[int], first: int) -> list[int]:
        """The roots in the order of the source, each after all that it needs and has not had."""
        own = {each for each in self._reached(roots, first) if each >= first}
        order: list[int] = []
        for root in sorted(roots):
            if root not in own:
                continue
            own.remove(root)
            path = [(root, iter(sorted(self._operands(root))))]
            while path:
                for operand in path[-1][1]:
                    if operand in own:
                        own.remove(operand)
                        path.append((operand, iter(sorted(self._operands(operand)))))
                        break
                else:
                    order.append(path.pop()[0])
        return order

    def _leaf(self, node: Node) -> int:
        if node not in self.leaves:
            self.leaves[node] = len(self.values)
            self.values.append(node)
        return self.leaves[node]

    def cell(self, number: int) -> int:
        return self._leaf(self.nodes[number])

    def _value(self, number: int, known: ChainMap[int, int]) -> int:
        node = self.nodes[number]
        if node.operation == "exit":
            assert isinstance(node.detail, int)
            return self.cell(node.detail)
        if node.operation == "entry":
            return self._leaf(node._replace(operands=(known[node.operands[0]],)))
        return self._leaf(node) if node.operation in LEAVES else known[number]

    def _store(self, target: int | Place, value: int, known: ChainMap[int, int]) -> Store:
        own = target if isinstance(target, Place) else self.cell(target)
        return Store(own, self._value(value, known))

    def block(self, stores: dict[int | Place, int], first: int, outer: ChainMap[int, int]) -> Block:
        """Nodes before ``first`` are known in ``outer``. A cell is written after its last read."""
        stores = {target: value for target, value in stores.items() if target != value}
        for target, value in stores.items():
            if value in stores:
                stores[target] = copy = len(self.nodes)
                self.nodes[copy] = Node("copy", self.nodes[value].kind, (value,))
        order = self._ordered(set(stores.values()), first)
        places = {number: place for place, number in enumerate(order)}
        last_read: dict[int | Place, int] = {
            operand: place
            for place, number in enumerate(order)
            for operand in self._operands(number)
        }
        due = defaultdict(list)
        for target, value in stores.items():
            due[max(places.get(value, -1), last_read.get(target, -1))].append((target, value))
        known = outer.new_child()
        block: Block = [self._store(*store, known) for store in due[-1]]
        for place, number in enumerate(order):
            operation, kind, operands, detail = self.nodes[number]
            if operation == "loop":
                loop = self.loops[number]
                block += [self._store(*each, known) for each in self.live(loop.initial).items()]
                body = self.block(self.live(loop.following), loop.first, known)
                block.append(Repeat(self.cell(loop.condition), body))
            elif operation not in LEAVES and operation != "exit":
                own = tuple(self._value(operand, known) for operand in operands)
                known[number] = len(self.values)
                block.append(len(self.values))
                self.values.append(Node(operation, kind, own, detail))
            block += [self._store(*store, known) for store in due.get(place, ())]
        return block


def scheduled(
    graph: Graph, steps: Loop | None, results: Sequence[np.ndarray], kinds: Sequence[str]
) -> Program:
    """``results`` are of the cells of ``steps``, if there are any. None of them is empty."""
    written: dict[int | Place, int] = {
        Place(output, at): value
        for output, result in enumerate(results)
        for at, value in enumerate(result.ravel().tolist())
    }
    if steps is None:
        scheduler = _Scheduler(graph, None, written.values())
        load: Block = []
        step: Block = []
        going, state = None, []
    else:
        scheduler = _Scheduler(graph, steps, [*written.values(), steps.condition])
        load = scheduler.block(scheduler.live(steps.initial), 0, ChainMap())
        step = scheduler.block(scheduler.live(steps.following), 0, ChainMap())
        going = scheduler.cell(steps.condition)
        state = [scheduler.cell(cell) for cell in steps.initial if scheduler.uses[cell]]
    result = scheduler.block(written, 0, ChainMap())
    values = scheduler.values
    if len(values) - len(scheduler.leaves) > MOST_OPERATIONS:
        raise Untranslatable(TOO_LARGE)
    details = (node.detail for node in values if node.operation in ("read", "row"))
    read = (each.array if isinstance(each, Place) else each for each in details)
    inputs = sorted({each for each in read if isinstance(each, int)})
    outputs = [(kind, own.size) for kind, own in zip(kinds, results, strict=True)]
    return Program(values, load, step, result, going, state, inputs, outputs)
