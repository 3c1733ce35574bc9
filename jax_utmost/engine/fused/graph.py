"""A graph of scalar operations. Equal nodes are one node, and constants are folded.

A node is known by its number, and an array is a NumPy array of such numbers. Constants have the
negative ones. The operations here are all that a back end must know.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

KINDS: dict[str, type[np.generic]] = {
    "f64": np.float64,
    "f32": np.float32,
    "s64": np.int64,
    "s32": np.int32,
    "u64": np.uint64,
    "u32": np.uint32,
    "bool": np.bool_,
}
_KIND_OF = {np.dtype(dtype): kind for kind, dtype in KINDS.items()}
# A translation that needs more nodes than this is given up. It has then taken about a second.
MOST_NODES = 250_000

COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_SUMS = frozenset({"add", "sub"})
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
# A divisor of whole numbers is never zero, and a shift is shorter than its number.
_FOLDS: dict[str, Callable[..., np.generic]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor", *COMPARISONS)},
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shl": operator.lshift,
    "shr": operator.rshift,
}


class Untranslatable(Exception):
    """A program that must run on XLA. The message completes "it ..."."""


# The one reason that nothing in the user's function can cure.
TOO_LARGE = "is too large to unroll"


def kind_of(dtype: DTypeLike) -> str:
    if dtype not in _KIND_OF:
        raise Untranslatable(f"computes in {dtype}")
    return _KIND_OF[np.dtype(dtype)]


def size_of(kind: str) -> int:
    """In bytes."""
    return 1 if kind == "bool" else int(kind[1:]) // 8


class Place(NamedTuple):
    """In one of the kernel's arrays, flattened."""

    array: int
    at: int


class Node(NamedTuple):
    """Besides arithmetic, the operations are these.

    ======== ======== =========================================================================
    name     operands meaning
    ======== ======== =========================================================================
    constant          the bytes of ``detail``
    job               the number of the lane's job
    read              the input at the `Place` in ``detail``
    row      offset   a part of the input ``detail`` that each lane finds for itself
    entry    row      its entry number ``detail``
    cell              what a loop carries into a pass
    loop              runs the `Loop` of this node's number
    exit     loop     what it leaves in the cell ``detail``
    copy     any      the same value, held apart from its cell
    ======== ======== =========================================================================
    """

    operation: str
    kind: str
    operands: tuple[int, ...] = ()
    detail: Hashable = None


class Loop(NamedTuple):
    """It repeats while any lane's cell ``condition`` is true. Both mappings are by cell."""

    condition: int
    initial: dict[int, int]
    following: dict[int, int]
    first: int  # nodes of a lower number were there before it


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[int, Node] = {}
        self.values: dict[int, np.generic] = {}
        self.loops: dict[int, Loop] = {}
        self.masks: dict[
            int, int
        ] = {}  # for each number that was cast from a boolean, that boolean
        self._numbers: dict[Hashable, int] = {}
        self._absent: dict[str, int] = {}
        self._serial = itertools.count()

    def add(
        self, operation: str, kind: str, operands: tuple[int, ...] = (), detail: Hashable = None
    ) -> int:
        node = Node(operation, kind, operands, detail)
        number = self._numbers.get(node)
        if number is None:
            number = self._numbers[node] = len(self.nodes)
            self.nodes[number] = node
            if number > MOST_NODES:
                raise Untranslatable(TOO_LARGE)
        return number

    def unique(self, operation: str, kind: str) -> int:
        """A node that equals no other."""
        return self.add(operation, kind, (), next(self._serial))

    def kind(self, number: int) -> str:
        return self.nodes[number].kind

    def constant(self, value: ArrayLike, kind: str) -> int:
        scalar = np.asarray(value).astype(KINDS[kind]).flat[0]
        node = Node("constant", kind, (), scalar.tobytes())
        if node not in self._numbers:
            self._numbers[node] = self._new_constant(node, scalar)
        return self._numbers[node]

    def _new_constant(self, node: Node, value: np.generic) -> int:
        number = -1 - len(self.values)
        self.nodes[number] = node
        self.values[number] = value
        return number

    def absent_if_zero(self, number: int) -> int:
        """A real zero that stands for no term at all, so that even its product with NaN is none."""
        kind = self.kind(number)
        if kind[0] != "f" or number != self.constant(0, kind):
            return number
        if kind not in self._absent:
            self._absent[kind] = self._new_constant(self.nodes[number], self.values[number])
        return self._absent[kind]

    def constants(self, array: np.ndarray) -> np.ndarray:
        kind = kind_of(array.dtype)
        if not array.ndim:
            return np.array(self.constant(array, kind))
        # By their bits, which tell the two zeros apart.
        bits, places = np.unique(array.ravel().view(f"u{array.itemsize}"), return_inverse=True)
        numbers = [self.constant(each, kind) for each in bits.view(array.dtype)]
        return np.array(numbers, int)[places].reshape(array.shape)

    def known(self, numbers: np.ndarray) -> np.ndarray | None:
        """The values of an array, if it is all constants."""
        if (numbers >= 0).any():
            return None
        return np.array([self.values[each] for each in numbers.flat]).reshape(numbers.shape)

    def apply(self, operation: str, *operands: int) -> int:
        key = operation, *operands
        number = self._numbers.get(key)
        if number is None:
            number = self._numbers[key] = self._simplified(operation, operands)
        return number

    def _simplified(self, operation: str, operands: tuple[int, ...]) -> int:
        a = operands[0]
        b = operands[-1]
        if operation == "select":
            return self._selected(*operands)
        if a < b and operation in _COMMUTATIVE:  # which also puts a constant last
            a, b = operands = b, a
        own = self.nodes[a].kind
        kind = "bool" if operation in COMPARISONS else own
        if operation == "mul" and (a in self.masks or b in self.masks):
            # XLA selects too, and users' functions may count on that to hide a NaN.
            mask, other = (a, b) if a in self.masks else (b, a)
            return self._selected(self.masks[mask], other, self.constant(0, own))
        if b < 0 or a < 0:
            absent = self._absent.get(own)
            if absent == a and (
                operation in ("mul", "div", "neg") or (b == a and operation in _SUMS)
            ):
                return a
            if absent == b and operation == "mul":
                return b
        if b < 0:
            if a < 0:
                with np.errstate(all="ignore"):
                    return self.constant(_FOLDS[operation](*map(self.values.get, operands)), kind)
            value = self.values[b]
            if operation == "div" and own[0] == "f":  # as XLA does
                return self.apply("mul", a, self.apply("div", self.constant(1, own), b))
            if value == 0 and operation in ("add", "sub", "or", "xor", "shl", "shr"):
                return a
            if value == 1 and operation in ("mul", "div"):
                return a
            if value == 0 and (operation == "and" or (operation == "mul" and own[0] != "f")):
                return b
            if own == "bool" and value and operation in ("and", "or"):
                return a if operation == "and" else b
        return self.add(operation, kind, operands)

    def _selected(self, condition: int, yes: int, no: int) -> int:
        if condition < 0:
            return yes if self.values[condition] else no
        if yes == no:
            return yes
        if self.kind(yes) != "bool":
            return self.add("select", self.kind(yes), (condition, yes, no))
        otherwise = self.apply("and", self.apply("not", condition), no)
        return self.apply("or", self.apply("and", condition, yes), otherwise)

    def converted(self, operation: str, kind: str, number: int) -> int:
        """A "cast" of a number that fits the other kind, or a "bitcast". Neither takes a bool."""
        if self.kind(number) == kind:
            return number
        if number >= 0:
            return self.add(operation, kind, (number,))
        value = self.values[number]
        with np.errstate(all="ignore"):
            return self.constant(value if operation == "cast" else value.view(KINDS[kind]), kind)


def each(function: Callable[..., int], *arrays: np.ndarray | int) -> np.ndarray:
    """``function`` of the entries of arrays that broadcast, once along any axis where none vary."""
    wide = np.broadcast_arrays(*arrays)
    steps = zip(*(array.strides for array in wide), strict=True)
    once = (*(slice(None if any(own) else 1) for own in steps), ...)
    narrow = [array[once] for array in wide]
    found = list(map(function, *(array.ravel().tolist() for array in narrow)))
    return np.broadcast_to(np.array(found, int).reshape(narrow[0].shape), wide[0].shape)
