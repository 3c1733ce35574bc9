"""A `Program` as LLVM's text for a CPU: every value is a vector, with a job in each lane.

LLVM's time grows faster than a function's length, so a block is cut into short functions. All that
passes between them lies in a *frame* of scratch memory. The kernel's arguments are the number of
jobs, the inputs, the outputs and that scratch.
"""

from __future__ import annotations

import itertools
import string
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.engine.fused import native
from jax_utmost.engine.fused.graph import KINDS, Place, size_of
from jax_utmost.engine.fused.schedule import LEAVES, Block, Program, Repeat, Store

# The most operations and stores in one function.
PIECE = 200
# Bytes in a line of the cache. Each vector in a frame begins one.
LINE = 64

_SCALARS = {"f64": "double", "f32": "float", "bool": "i1"} | {
    sign + bits: "i" + bits for sign in "su" for bits in ("32", "64")
}
# By the first letter of the operands' kind: real, signed, unsigned or boolean.
_WHOLE = {name: name for name in ("add", "sub", "mul", "and", "or", "xor", "shl")}
_WHOLE |= {"eq": "icmp eq", "ne": "icmp ne"}
_INSTRUCTIONS = {
    "f": {name: f"f{name}" for name in ("add", "sub", "mul", "div")}
    | {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
    "s": _WHOLE | {"div": "sdiv", "rem": "srem", "shr": "ashr", "lt": "icmp slt", "le": "icmp sle"},
    "u": _WHOLE | {"div": "udiv", "rem": "urem", "shr": "lshr", "lt": "icmp ult", "le": "icmp ule"},
    "b": _WHOLE,
}
_INTRINSICS = {"abs": "fabs", "max": "maximum", "min": "minimum", "fms": "fma", "fnma": "fma"}


def _conversion(old: str, new: str) -> str:
    wider = size_of(new) > size_of(old)
    if "f" in (old[0], new[0]):
        real = "fpext" if wider else "fptrunc"
        return real if old[0] == new[0] else f"fpto{new[0]}i" if old[0] == "f" else f"{old[0]}itofp"
    if size_of(new) == size_of(old):
        return "bitcast"
    return ("sext" if old[0] == "s" else "zext") if wider else "trunc"


class _Piece(NamedTuple):
    instructions: list[int | Store]


class _Edge(NamedTuple):
    """Where a loop begins, or with no condition where it ends."""

    condition: int | None


def _cut(block: Block) -> Iterator[_Piece | _Edge]:
    for loops, run in itertools.groupby(block, lambda each: isinstance(each, Repeat)):
        items = list(run)
        if not loops:
            size = -(-len(items) // -(-len(items) // PIECE))
            plain = [each for each in items if not isinstance(each, Repeat)]
            yield from (_Piece(plain[at : at + size]) for at in range(0, len(plain), size))
        for loop in (each for each in items if isinstance(each, Repeat)):
            yield from (_Edge(loop.condition), *_cut(loop.body), _Edge(None))


class _Frame:
    """Where each vector lies in memory. A boolean is kept as wide as a real number."""

    def __init__(self, program: Program, lanes: int, real: str) -> None:
        self.values = program.values
        self.lanes = lanes
        self.real = real
        self.size = 0
        self.job = self.allocate("s32")
        self.homes: dict[int, int] = {}
        self.free: dict[int, list[int]] = defaultdict(list)
        # The state lies in stretches of one width, which are copied a lane at a time.
        self.stretches = []
        for width in (8, 4):
            own = [cell for cell in program.state if self.width(self.values[cell].kind) == width]
            self.stretches += [(self.size, width, len(own))] * bool(own)
            self.homes |= {cell: self.allocate(self.values[cell].kind) for cell in own}
        self.outputs = [self.allocate(kind, count) for kind, count in program.outputs]
        self.entries: dict[int, dict[int, int]] = defaultdict(dict)  # of each row, by their place
        read = [(node.operands, node.detail, number) for number, node in enumerate(self.values)]
        for (row,), at, number in sorted(x for x in read if self.values[x[2]].operation == "entry"):
            assert isinstance(at, int)
            self.homes[number] = self.entries[row][at] = self.allocate(self.values[number].kind)

    def width(self, kind: str) -> int:
        """The bytes of one lane."""
        return size_of(self.real if kind == "bool" else kind)

    def stride(self, width: int) -> int:
        return -(-width * self.lanes // LINE) * LINE

    def allocate(self, kind: str, count: int = 1) -> int:
        home = self.size
        self.size += count * self.stride(self.width(kind))
        return home

    def home(self, number: int) -> int:
        if number not in self.homes:
            kind = self.values[number].kind
            free = self.free[self.width(kind)]
            self.homes[number] = free.pop() if free else self.allocate(kind)
        return self.homes[number]

    def release(self, number: int) -> None:
        self.free[self.width(self.values[number].kind)].append(self.homes.pop(number))


class _Writer:
    def __init__(self, program: Program, register: int) -> None:
        self.program = program
        self.values = program.values
        kinds = [node.kind for node in self.values if node.operation not in LEAVES]
        real = "f32" if kinds.count("f32") > 2 * kinds.count("f64") else "f64"
        self.lanes = register // size_of(real)
        self.frame = _Frame(program, self.lanes, real)
        self.types = {kind: f"<{self.lanes} x {name}>" for kind, name in _SCALARS.items()}
        self.mask = self.types["s" + real[1:]]
        self.functions: list[str] = []
        self.fetched: set[str] = set()
        # Of the function that is being written.
        self.lines: list[str] = []
        self.names: dict[int, str] = {}
        self.arguments: dict[int, str] = {}

    def emit(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def address(self, offset: int, base: str = "%frame") -> str:
        return self.emit(f"getelementptr i8, ptr {base}, i64 {offset}")

    def argument(self, place: int) -> str:
        if place not in self.arguments:
            self.arguments[place] = self.emit(f"load ptr, ptr {self.address(8 * place, '%arrays')}")
        return self.arguments[place]

    def input(self, number: int, at: int, kind: str) -> str:
        base = self.argument(1 + self.program.inputs.index(number))
        return self.address(at * size_of(kind), base)

    def load(self, kind: str, home: int) -> str:
        if kind != "bool":
            return self.emit(f"load {self.types[kind]}, ptr {self.address(home)}")
        wide = self.emit(f"load {self.mask}, ptr {self.address(home)}")
        return self.emit(f"icmp slt {self.mask} {wide}, zeroinitializer")

    def store(self, number: int, home: int, widen: str = "sext") -> None:
        typed = self.typed(number)
        if self.values[number].kind == "bool":
            typed = f"{self.mask} {self.emit(f'{widen} {typed} to {self.mask}')}"
        self.lines.append(f"store {typed}, ptr {self.address(home)}")

    def name(self, number: int) -> str:
        if number not in self.names:
            self.names[number] = self._obtained(number)
        return self.names[number]

    def _obtained(self, number: int) -> str:
        operation, kind, _, detail = self.values[number]
        scalar = _SCALARS[kind]
        if isinstance(detail, bytes):
            value = np.frombuffer(detail, KINDS[kind])
            real = kind[0] == "f"
            text = f"0x{value.astype(float).view(np.uint64)[0]:016X}" if real else int(value[0])
            return f"splat ({scalar} {text})"
        if isinstance(detail, Place):
            one = self.emit(f"load {scalar}, ptr {self.input(*detail, kind)}")
            first = self.emit(f"insertelement {self.types[kind]} poison, {scalar} {one}, i32 0")
            both = f"{self.types[kind]} {first}, {self.types[kind]} poison"
            return self.emit(f"shufflevector {both}, {self.types['s32']} zeroinitializer")
        return self.load(kind, self.frame.job if operation == "job" else self.frame.home(number))

    def typed(self, number: int) -> str:
        return f"{self.types[self.values[number].kind]} {self.name(number)}"

    def _computed(self, number: int) -> str:
        operation, kind, operands, _ = self.values[number]
        own = self.values[operands[0]].kind
        vector = self.types[kind]
        typed = list(map(self.typed, operands))
        if instruction := _INSTRUCTIONS[own[0]].get(operation):
            return self.emit(f"{instruction} {typed[0]}, {self.name(operands[1])}")
        match operation:
            case "copy":
                return self.name(operands[0])
            case "select":
                return self.emit(f"select {', '.join(typed)}")
            case "cast":
                return self.emit(f"{_conversion(own, kind)} {typed[0]} to {vector}")
            case "bitcast":
                return self.emit(f"bitcast {typed[0]} to {vector}")
            case "not":
                return self.emit(f"xor {typed[0]}, splat ({_SCALARS[kind]} -1)")
            case "neg":
                return self.emit(f"fneg {typed[0]}")
            case "fms" | "fnma":
                negated = 2 if operation == "fms" else 0
                typed[negated] = f"{vector} {self.emit(f'fneg {typed[negated]}')}"
        intrinsic = f"llvm.{_INTRINSICS.get(operation, operation)}.v{self.lanes}{kind}"
        return self.emit(f"call {vector} @{intrinsic}({', '.join(typed)})")

    def _fetch(self, row: int) -> None:
        """Each stretch of neighbouring entries is turned into vectors by one call."""
        _, kind, (offsets,), source = self.values[row]
        assert isinstance(source, int)
        homes = self.frame.entries[row]
        self.fetched.add(kind)
        for _, stretch in itertools.groupby(enumerate(homes), lambda pair: pair[1] - pair[0]):
            first, *more = (at for _, at in stretch)
            ends = f"ptr {self.address(homes[first])}, ptr {self.input(source, first, kind)}"
            self.lines.append(
                f"call void @fetch.{kind}({ends}, {self.typed(offsets)}, i64 {1 + len(more)})"
            )

    def _function(self, name: str, more: str = "") -> None:
        """Of the lines so far."""
        head = f"define internal void @{name}(ptr %frame, ptr %arrays{more}) nounwind {{"
        self.functions.append("\n".join([head, *self.lines, "ret void }"]))
        self.lines, self.names, self.arguments = [], {}, {}

    def _piece(self, piece: _Piece, kept: dict[int, int]) -> str:
        frame = self.frame
        for each in piece.instructions:
            if not isinstance(each, Store):
                if self.values[each].operation == "row":
                    self._fetch(each)
                    continue
                self.names[each] = self._computed(each)
                if each in kept:
                    self.store(each, frame.home(each))
            elif isinstance(each.target, Place):
                stride = frame.stride(frame.width(self.values[each.value].kind))
                home = frame.outputs[each.target.array] + each.target.at * stride
                self.store(each.value, home, widen="zext")
            else:
                self.store(each.value, frame.home(each.target))
        name = f"piece{len(self.functions)}"
        self._function(name)
        return name

    def _last_uses(self, items: list[_Piece | _Edge]) -> dict[int, int]:
        """For each value that leaves its piece. One that enters a loop lasts to the loop's end."""
        made: dict[int, int] = {}
        last: dict[int, int] = {}
        open_loops: list[int] = []
        for place, item in enumerate(items):
            if isinstance(item, _Edge):
                if item.condition is not None:
                    open_loops.append(place)
                    continue
                begin = open_loops.pop()
                last |= {value: place for value, used in last.items() if made[value] < begin < used}
                continue
            for each in item.instructions:
                used = (each.value,) if isinstance(each, Store) else self.values[each].operands
                last |= {value: place for value in used if made.get(value, place) < place}
                if not isinstance(each, Store):
                    made[each] = place
        return last

    def any_lane(self, cell: int, label: str) -> list[str]:
        """The lanes in which a cell is true, as the bits of ``%label``."""
        return [
            f"%{label}.at = getelementptr i8, ptr %frame, i64 {self.frame.home(cell)}",
            f"%{label}.wide = load {self.mask}, ptr %{label}.at",
            f"%{label}.mask = icmp slt {self.mask} %{label}.wide, zeroinitializer",
            f"%{label} = bitcast {self.types['bool']} %{label}.mask to i{self.lanes}",
        ]

    def block(self, name: str, block: Block) -> None:
        items = list(_cut(block))
        last = self._last_uses(items)
        ending = defaultdict(list)
        for value, place in last.items():
            ending[place].append(value)
        lines: list[str] = []
        loops: list[str] = []
        for place, item in enumerate(items):
            if isinstance(item, _Piece):
                lines.append(f"call void @{self._piece(item, last)}(ptr %frame, ptr %arrays)")
            elif item.condition is None:
                label = loops.pop()
                lines.append(f"br label %{label}.test {label}.end:")
            else:
                loops.append(label := f"loop{place}")
                lines += [
                    f"br label %{label}.test {label}.test:",
                    *self.any_lane(item.condition, label),
                    f"%{label}.on = icmp ne i{self.lanes} %{label}, 0",
                    f"br i1 %{label}.on, label %{label}.pass, label %{label}.end {label}.pass:",
                ]
            for value in ending[place]:
                self.frame.release(value)
        self.lines = lines
        self._function(name)

    def _lane(self, base: str, home: int, width: int, lane: str) -> str:
        """Where one lane of a stretch begins, and its stride."""
        first = self.emit(f"getelementptr i{8 * width}, ptr {self.address(home, base)}, i32 {lane}")
        return f"ptr {first}, i64 {self.frame.stride(width)}"

    def lane_copies(self) -> None:
        """``write`` moves a lane's results to its job's rows, and ``refill`` gives it a state."""
        program = self.program
        for place, (kind, count) in enumerate(program.outputs):
            size = size_of(kind)
            base = self.argument(1 + len(program.inputs) + place)
            row = self.emit(f"getelementptr [{count * size} x i8], ptr {base}, i32 %job")
            source = self._lane(
                "%frame", self.frame.outputs[place], self.frame.width(kind), "%lane"
            )
            self.lines.append(
                f"call void @copy{size}(ptr {row}, i64 {size}, {source}, i64 {count})"
            )
        self._function("write", ", i32 %lane, i32 %job")
        for home, width, count in self.frame.stretches:
            target = self._lane("%frame", home, width, "%lane")
            source = self._lane("%loaded", home, width, "%from")
            self.lines.append(f"call void @copy{width}({target}, {source}, i64 {count})")
        self._function("refill", ", i32 %lane, ptr %loaded, i32 %from")

    def fetcher(self, kind: str) -> dict[str, object]:
        """For the template of a function that reads a stretch of each lane's row."""
        scalar = _SCALARS[kind]
        vector = self.types[kind]
        rows, reads = [], []
        for lane in range(self.lanes):
            rows += [
                f"%offset{lane} = extractelement {self.types['s32']} %offsets, i32 {lane}",
                f"%row{lane} = getelementptr {scalar}, ptr %from, i32 %offset{lane}",
            ]
            earlier = f"%lanes{lane}" if lane else "poison"
            reads += [
                f"%at{lane} = getelementptr {scalar}, ptr %row{lane}, i64 %entry",
                f"%one{lane} = load {scalar}, ptr %at{lane}",
                f"%lanes{lane + 1} = insertelement {vector} {earlier}, {scalar} %one{lane},",
                f"i32 {lane}",
            ]
        stored = self.mask if kind == "bool" else vector
        widen = "sext" if kind == "bool" else "bitcast"
        reads.append(f"%vector = {widen} {vector} %lanes{self.lanes} to {stored}")
        stride = self.frame.stride(self.frame.width(kind))
        lines = {"rows": "\n".join(rows), "reads": "\n".join(reads)}
        return {"kind": kind, "stored": stored, "stride": stride, **lines}


def _template(name: str, **values: object) -> str:
    """A part of cpu.ll, which has the loops that are the same in every kernel."""
    parts = resources.files(__package__).joinpath("cpu.ll").read_text("utf-8").split(";;; ")
    (part,) = (each for each in parts if each.startswith(f"{name}:"))
    return string.Template(f"; {part}").substitute(values)


def text(program: Program, register: int) -> tuple[str, int]:
    """For vector registers of so many bytes: the source, and the bytes of its scratch."""
    writer = _Writer(program, register)
    lanes = writer.lanes
    for name in ("load", "step", "result"):
        writer.block(name, getattr(program, name))
    writer.lane_copies()
    frame = writer.frame.size
    parts = [_template("copy", size=size, bits=8 * size) for size in (1, 4, 8)]
    parts += [_template("fetch", lanes=lanes, **writer.fetcher(x)) for x in sorted(writer.fetched)]
    counting = ", ".join(f"i32 {lane}" for lane in range(lanes))
    parts.append(_template("number", lanes=lanes, counting=counting))
    if program.going is None:
        parts.append(_template("each", lanes=lanes))
    else:
        going = "\n".join(writer.any_lane(program.going, "going"))
        parts.append(_template("queue", lanes=lanes, frame=frame, going=going))
    given = 1 + len(program.inputs)
    parts.append(_template("handler", given=given, arrays=given + len(program.outputs) + 1))
    frames = 1 if program.going is None else 2
    return "\n".join(writer.functions + parts), frames * frame + LINE


def call(
    program: Program, outputs: list[jax.ShapeDtypeStruct], optimized: bool
) -> tuple[native.Source, Callable[..., Sequence[jax.Array]]]:
    """The source, and a call of it that XLA can compile once `native.build` has had that source."""
    written, scratch = text(program, native.processor().register)
    source = native.Source(written, optimized)
    results = [*outputs, jax.ShapeDtypeStruct((scratch,), np.uint8)]
    return source, jax.ffi.ffi_call(source.name, results)
