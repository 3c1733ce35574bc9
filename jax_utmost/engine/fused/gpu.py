"""A `Program` as PTX for an NVIDIA card, with a job in each thread. The driver compiles it.

The state of a run is too large for the registers, and would spill to the card's main memory. So it
lies in shared memory. The kernel's arguments are the number of jobs, the inputs and the outputs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.engine.devices import Card
from jax_utmost.engine.fused.graph import KINDS, Place, size_of
from jax_utmost.engine.fused.schedule import LEAVES, Block, Program, Repeat, Store

WARP = 32
# The most warps that fit a multiprocessor if each thread takes every register that it may.
RESIDENT = 8
# Bytes of a multiprocessor's shared memory that the driver keeps for each block of threads.
RESERVED = 1024
# The other threads of a warp wait while some take new jobs, so that is put off until so many can.
REFILL = 4
# What was read from memory is read again after so many lines, which frees its register.
KEPT_LINES = 48

_REGISTERS = {8: "%d", 4: "%w", 1: "%p"}
_ROUNDED = {"add", "sub", "mul", "div", "sqrt", "fma"}
_BITWISE = {"and", "or", "xor", "not", "shl"}


class Launch(NamedTuple):
    source: str
    blocks: int
    threads: int  # in a block
    shared: int  # bytes for a block


def _type(kind: str) -> str:
    return "pred" if kind == "bool" else kind


def _bits(kind: str) -> str:
    return "pred" if kind == "bool" else f"b{kind[1:]}"


def _instruction(operation: str, kind: str, own: str) -> str:
    """For a result of ``kind``, from a last operand of the ``own`` kind."""
    if operation == "cast":
        exact = "f" not in (kind[0], own[0]) or (kind, own) == ("f64", "f32")
        return f"cvt{'' if exact else '.rn' if kind[0] == 'f' else '.rzi'}.{kind}.{own}"
    if operation in ("copy", "bitcast"):
        return f"mov.{_bits(kind)}"
    if operation in _BITWISE:
        return f"{operation}.{_bits(kind)}"
    if kind == "bool":
        return f"setp.{'neu' if (operation, own[0]) == ('ne', 'f') else operation}.{own}"
    if kind[0] == "f" and operation in _ROUNDED:  # with a rounding, the driver joins none
        return f"{operation}.rn.{kind}"
    special = {"select": "selp", "floor": f"cvt.rmi.{kind}", "mul": "mul.lo"}
    return f"{special.get(operation, operation)}.{kind}"


class _Writer:
    def __init__(self, program: Program, room: int) -> None:
        """A warp has so many bytes of shared memory."""
        self.program = program
        self.values = program.values
        self.lines: list[str] = []
        self.registers = len(self.values)
        self.loaded: dict[int, tuple[str, int]] = {}  # the register of a value, and its line
        wide = [cell for cell in program.state if size_of(self.values[cell].kind) > 1]
        wide.sort(key=lambda cell: -size_of(self.values[cell].kind))
        self.homes: dict[int, int] = {}
        self.shared = 0
        for cell in wide:
            if self.shared + (size := WARP * size_of(self.values[cell].kind)) <= room:
                self.homes[cell] = self.shared
                self.shared += size

    def emit(self, instruction: str, *operands: object) -> None:
        self.lines.append(f"{instruction} {', '.join(map(str, operands))};")

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.loaded.clear()

    def made(self, kind: str, instruction: str, *operands: object) -> str:
        """A new register with the instruction's result."""
        register = f"{_REGISTERS[size_of(kind)]}{self.registers}"
        self.registers += 1
        self.emit(instruction, register, *operands)
        return register

    def own(self, number: int) -> str:
        node = self.values[number]
        return f"{_REGISTERS[8 if node.operation == 'row' else size_of(node.kind)]}{number}"

    def home(self, cell: int) -> str:
        return f"[%lane{size_of(self.values[cell].kind)}+{self.homes[cell]}]"

    def input(self, number: int) -> str:
        return f"%array{1 + self.program.inputs.index(number)}"

    def name(self, number: int) -> str:
        operation, kind, _, detail = self.values[number]
        if isinstance(detail, bytes):
            value = np.frombuffer(detail, KINDS[kind])[0]
            if kind[0] == "f":
                return f"0{'d' if kind == 'f64' else 'f'}{detail[::-1].hex()}"
            return ("%no", "%yes")[int(value)] if kind == "bool" else f"0x{detail[::-1].hex()}"
        if operation == "job":
            return "%job"
        if operation not in LEAVES or (operation == "cell" and number not in self.homes):
            return self.own(number)
        register, line = self.loaded.get(number, ("", -KEPT_LINES))
        if len(self.lines) - line >= KEPT_LINES:
            register = self._read(number)
        self.loaded[number] = register, len(self.lines)
        return register

    def _read(self, number: int) -> str:
        operation, kind, operands, detail = self.values[number]
        if operation == "cell":  # volatile, or the driver would keep it in a register after all
            return self.made(kind, f"ld.volatile.shared.{kind}", self.home(number))
        if isinstance(detail, Place):
            base, at = self.input(detail.array), detail.at
        else:
            assert isinstance(detail, int)
            base, at = self.own(operands[0]), detail
        address = f"[{base}+{at * size_of(kind)}]"
        if kind != "bool":
            return self.made(kind, f"ld.global.nc.{kind}", address)
        return self.made(kind, "setp.ne.u32", self.made("u32", "ld.global.nc.u8", address), 0)

    def _compute(self, number: int) -> None:
        operation, kind, operands, detail = self.values[number]
        names = list(map(self.name, operands))
        target = self.own(number)
        match operation:
            case "row":
                assert isinstance(detail, int)
                self.emit("mad.wide.s32", target, *names, size_of(kind), self.input(detail))
                return
            case "max" | "min":  # a card's own passes over NaN
                either = self.made("bool", f"setp.nan.{kind}", *names)
                plain = self.made(kind, f"{operation}.{kind}", *names)
                nan = "0d7ff8000000000000" if kind == "f64" else "0f7fc00000"
                operation, names = "select", [nan, plain, either]
            case "select":
                names = [*names[1:], names[0]]
            case "fms" | "fnma":
                negated = 2 if operation == "fms" else 0
                names[negated] = self.made(kind, f"neg.{kind}", names[negated])
                operation = "fma"
            case "shl" | "shr" if size_of(kind) == 8:
                names[1] = self.made("u32", "cvt.u32.u64", names[1])
        self.emit(_instruction(operation, kind, self.values[operands[-1]].kind), target, *names)

    def _store(self, target: int | Place, number: int) -> None:
        kind = self.values[number].kind
        value = self.name(number)
        if isinstance(target, Place):
            address = f"[%output{target.array}+{target.at * size_of(kind)}]"
            if kind == "bool":
                kind, value = "u8", self.made("u32", "selp.u32", 1, 0, value)
            self.emit(f"st.global.{kind}", address, value)
        elif target in self.homes:
            self.emit(f"st.volatile.shared.{kind}", self.home(target), value)
            self.loaded.pop(target, None)
        else:
            self.emit(f"mov.{_type(kind)}", self.own(target), value)

    def block(self, block: Block) -> None:
        for each in block:
            if isinstance(each, Store):
                self._store(*each)
            elif isinstance(each, Repeat):
                name = f"LOOP{len(self.lines)}"
                self.label(name)
                self.emit(f"@!{self.own(each.condition)} bra", f"{name}_END")
                self.block(each.body)
                self.emit("bra", name)
                self.label(f"{name}_END")
            else:
                self._compute(each)

    def part(self, block: Block) -> str:
        self.lines = []
        self.loaded.clear()
        self.block(block)
        return "\n".join(self.lines).replace("LOOP", f"LOOP{self.registers}_")


_HEAD = """\
.version 6.3
.target sm_60
.address_size 64
.extern .shared .align 8 .b8 state[];
.visible .entry run({parameters}) .maxntid {threads} {{
.reg .b64 %d<{registers}>, %array<{arrays}>, %output<{arrays}>;
.reg .b32 %w<{registers}>, %job, %used, %block, %lane, %lane4, %lane8;
.reg .b32 %next, %end, %below, %idle, %count, %enough;
.reg .pred %p<{registers}>, %yes, %no, %busy, %test;
{pointers}
ld.global.nc.s32 %used, [%array0+0];
mov.u32 %block, %ctaid.x;
mov.u32 %lane, %tid.x;
setp.eq.u32 %yes, 0, 0;
setp.eq.u32 %no, 0, 1;
"""
_EACH = """\
mad.lo.s32 %job, %block, {threads}, %lane;
setp.lt.s32 %busy, %job, %used;
@!%busy bra END;
{result}
END:
ret;
}}
"""
# A block is one warp, with an even share of the jobs. Its votes keep its threads in step.
_QUEUE = """\
mov.u32 %count, state;
mad.lo.s32 %lane4, %lane, 4, %count;
mad.lo.s32 %lane8, %lane, 8, %count;
mov.u32 %below, %lanemask_lt;
add.s32 %count, %used, {blocks_less_one};
div.s32 %count, %count, {blocks};
mul.lo.s32 %next, %block, %count;
add.s32 %end, %next, %count;
min.s32 %end, %end, %used;
mov.pred %busy, %no;
mov.pred {going}, %no;
PASS:
not.pred %test, {going};
vote.sync.ballot.b32 %idle, %test, 0xffffffff;
popc.b32 %count, %idle;
setp.lt.s32 %test, %next, %end;
selp.s32 %enough, {refill}, {threads}, %test;
setp.lt.s32 %test, %count, %enough;
@%test bra STEP;
@{going} bra SERVED;
@!%busy bra TAKE;
{result}
TAKE:
and.b32 %idle, %idle, %below;
popc.b32 %idle, %idle;
add.s32 %job, %next, %idle;
setp.lt.s32 %busy, %job, %end;
@!%busy bra SERVED;
{load}
SERVED:
add.s32 %next, %next, %count;
vote.sync.any.pred %test, %busy, 0xffffffff;
@!%test bra END;
STEP:
@!{going} bra ONWARD;
{step}
ONWARD:
bra PASS;
END:
ret;
}}
"""


def launch_of(program: Program, rows: int, card: Card) -> Launch:
    """For a block of so many ``rows``."""
    writer = _Writer(program, card.shared)
    parts = {name: writer.part(getattr(program, name)) for name in ("load", "step", "result")}
    given = 1 + len(program.inputs)
    own_rows = (
        f"mad.wide.s32 %output{place}, %job, {count * size_of(kind)}, %array{given + place};\n"
        for place, (kind, count) in enumerate(program.outputs)
    )
    parts["result"] = "".join(own_rows) + parts["result"]
    if program.going is None:
        threads = 4 * WARP
        blocks = -(-rows // threads)
        body = _EACH.format(threads=threads, **parts)
    else:
        threads = WARP
        resident = min((card.shared + RESERVED) // (writer.shared + RESERVED), RESIDENT)
        blocks = min(card.cores * resident, -(-rows // threads))
        sizes = {"threads": threads, "blocks": blocks, "blocks_less_one": blocks - 1}
        body = _QUEUE.format(going=writer.own(program.going), refill=REFILL, **sizes, **parts)
    arrays = range(given + len(program.outputs))
    head = _HEAD.format(
        parameters=", ".join(f".param .u64 array{place}" for place in arrays),
        pointers="\n".join(
            f"ld.param.u64 %array{k}, [array{k}];\ncvta.to.global.u64 %array{k}, %array{k};"
            for k in arrays
        ),
        threads=threads,
        registers=writer.registers,
        arrays=len(arrays),
    )
    return Launch(head + body, blocks, threads, writer.shared)


def call(launch: Launch, outputs: list[jax.ShapeDtypeStruct]) -> Callable[..., Sequence[jax.Array]]:
    """Through a target that is private to XLA. If it goes, the program no longer compiles."""
    source = launch.source.replace("\n", "\\n")
    settings = (
        f'{{name = "run", kernel_type = "ptx", kernel_data = "{source}", '
        f"grid_x = {launch.blocks}, grid_y = 1, grid_z = 1, "
        f"block_x = {launch.threads}, block_y = 1, block_z = 1, "
        f"shared_mem_bytes = {launch.shared}}}"
    )
    return jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx", outputs, custom_call_api_version=2, legacy_backend_config=settings
    )
