"""A card made of NumPy. It runs the PTX of `engine.fused.gpu`, by NVIDIA's manual of that language.

All threads at the earliest line take it together, which is how a warp comes together again. It
refuses a read of a register that was never written, an address outside the arrays or off its
alignment, a write to an input, and a vote that some thread of the warp has missed.
"""

import contextlib
import operator
import re
from collections import OrderedDict
from unittest import mock

import jax
import numpy as np

from jax_utmost.engine import devices, kernels
from jax_utmost.engine.fused import gpu

TYPES = {"pred": np.dtype(bool), "u8": np.dtype("u1")} | {
    f"{letter}{8 * size}": np.dtype(f"{kind}{size}")
    for letter, kind in zip("fsub", "fiuu", strict=True)
    for size in (4, 8)
}
# Each array lies at its own multiple of this address.
APART = 2**40


def _ranked(choose):
    """A number beats NaN, and the negative zero is the smaller."""

    def extreme(a, b):
        return np.where(a == b, np.where(np.signbit(a) == (choose is np.fmin), a, b), choose(a, b))

    return extreme


def _divided(a, b):
    assert a.dtype.kind == "f" or b.all()
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


OPERATIONS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "eq")},
    "ne": lambda a, b: (a < b) | (a > b),
    "neu": operator.ne,
    "nan": lambda a, b: np.isnan(a) | np.isnan(b),
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shl": lambda a, b: a << b.astype(a.dtype),
    "shr": lambda a, b: a >> b.astype(a.dtype),
    "div": _divided,
    "rem": np.fmod,
    "sqrt": np.sqrt,
    "max": _ranked(np.fmax),
    "min": _ranked(np.fmin),
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: a.astype(np.longdouble) * b + c,
    "selp": lambda a, b, condition: np.where(condition, a, b),
    "popc": np.bitwise_count,
    "mov": lambda a: a,
    "cvta": lambda a: a,
}


class Threads:
    def __init__(self, launch, arrays, given):
        self.count, self.given = launch.blocks * launch.threads, given
        self.block, lane = np.divmod(np.arange(self.count, dtype=np.uint32), launch.threads)
        self.memory = [each.reshape(-1).view(np.uint8) for each in arrays]
        self.shared = np.full(launch.blocks * launch.shared, 0xFF, np.uint8)
        self.room = launch.shared
        below = (np.uint32(1) << lane % 32) - np.uint32(1)
        self.registers = {"%ctaid.x": self.block, "%tid.x": lane, "%lanemask_lt": below}
        self.written = dict.fromkeys(self.registers, np.ones(self.count, bool))

    def read(self, word, dtype):
        if word[0] == "%":
            assert self.written[word][self.active].all(), word
            assert self.registers[word].itemsize == dtype.itemsize, word
            return self.registers[word][self.active].view(dtype)
        number = 0 if word == "state" else int(word[2:], 16) if word[1:2].isalpha() else int(word)
        return np.full(len(self.active), number, f"u{dtype.itemsize}").view(dtype)

    def write(self, word, values, dtype):
        if word not in self.registers:
            self.registers[word] = np.zeros(self.count, dtype)
            self.written[word] = np.zeros(self.count, bool)
        self.registers[word].view(dtype)[self.active] = values
        self.written[word][self.active] = True

    def locate(self, word, space, dtype, writes):
        base, offset = word.strip("[]").split("+")
        address = self.read(base, TYPES["u32" if space == "shared" else "u64"]).astype(int)
        address += int(offset)
        if space == "shared":
            assert (address < self.room).all()
            memory, address = self.shared, address + self.block[self.active].astype(int) * self.room
        else:
            (array,) = set((address // APART).tolist())
            assert not writes or array >= self.given
            memory, address = self.memory[array], address % APART
        assert not (address % dtype.itemsize).any()
        return memory.view(dtype), address // dtype.itemsize

    def execute(self, parts, target, *sources):
        name, dtype = parts[0], TYPES[parts[-1]]
        result = dtype
        if parts[:2] == ["ld", "param"]:
            found = int(sources[0][len("[array") : -1]) * APART
        elif name == "ld":
            memory, places = self.locate(sources[0], parts[-2], dtype, False)
            found, result = memory[places], TYPES["u32"] if parts[-1] == "u8" else dtype
        elif name == "st":
            memory, places = self.locate(target, parts[-2], dtype, True)
            memory[places] = self.read(sources[0], TYPES["u32"] if parts[-1] == "u8" else dtype)
            return
        elif name == "vote":
            warps = self.active.reshape(-1, 32)
            assert (warps == warps[:, :1] // 32 * 32 + np.arange(32)).all()
            votes = self.read(sources[0], TYPES["pred"]).reshape(-1, 32)
            found = np.repeat(votes @ 2 ** np.arange(32), 32)
        elif name == "cvt":
            found, result = self.read(sources[0], dtype), TYPES[parts[-2]]
            found = np.floor(found) if parts[1] == "rmi" else found
        else:
            kinds = [dtype] * len(sources)
            if name == "setp":
                name, result = parts[1], TYPES["pred"]
            elif name in ("selp", "shl", "shr"):
                kinds[-1] = TYPES["pred" if name == "selp" else "u32"]
            elif parts[1] == "wide":
                kinds[-1] = result = TYPES["s64"]
            values = list(map(self.read, sources, kinds))
            found = OPERATIONS[name](*(x.astype(result) if "wide" in parts else x for x in values))
        self.write(target, np.asarray(found).astype(result), result)


def run(launch, inputs, outputs):
    """The ``outputs``, from their shapes. They begin full of ones, as a card's hold anything."""
    results = [np.ones(each.shape, each.dtype) for each in outputs]
    threads = Threads(launch, [*map(np.ascontiguousarray, inputs), *results], len(inputs))
    lines = [each for each in launch.source.splitlines() if each and each[0] not in ".}"]
    labels = {line[:-1]: place for place, line in enumerate(lines) if line[-1] == ":"}
    words = [re.findall(r"[^ ,;]+", line) for line in lines]
    places = np.zeros(threads.count, int)
    while (place := places.min()) < len(lines):
        threads.active = np.flatnonzero(places == place)
        with np.errstate(all="ignore"):
            while not {"bra", "ret"} & set(words[place]):
                if lines[place][-1] != ":":
                    threads.execute(words[place][0].split("."), *words[place][1:])
                place += 1
                if lines[place][-1] == ":":  # others may be waiting here
                    break
        first, last = words[place][0], words[place][-1]
        if first[0] == "@":
            taken = threads.read(first.lstrip("@!"), TYPES["pred"]) != (first[1] == "!")
            place = np.where(taken, labels[last], place + 1)
        elif first in ("bra", "ret"):
            place = labels.get(last, len(lines))
        places[threads.active] = place
    return results


@contextlib.contextmanager
def in_place_of_the_cpu(spoil=lambda source: source):
    """Fused kernels are made for a small card, and run by `run`. Gives the list of launches."""
    launches = []

    def call(launch, outputs):
        launches.append(launch)
        own = launch._replace(source=spoil(launch.source))

        def on_host(*bytes_in):
            inputs = [np.asarray(each) for each in bytes_in]
            return [each.reshape(-1).view(np.uint8) for each in run(own, inputs, outputs)]

        # As bytes, since a callback's thread may have float64 turned off.
        def through_bytes(*inputs):
            raw = [jax.numpy.ravel(each).view(np.uint8) for each in inputs]
            sizes = [jax.ShapeDtypeStruct((x.size * x.dtype.itemsize,), np.uint8) for x in outputs]
            found = jax.pure_callback(on_host, sizes, *raw)
            return [a.view(b.dtype).reshape(b.shape) for a, b in zip(found, outputs, strict=True)]

        return through_bytes

    with (
        mock.patch.object(gpu, "call", call),
        mock.patch.object(devices, "card_of", return_value=devices.Card(1, 48 * 1024)),
        mock.patch.object(kernels, "_entries", OrderedDict()),
        mock.patch.object(kernels.cache, "path_for", return_value=None),
    ):
        yield launches
