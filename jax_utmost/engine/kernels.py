"""Compiled functions: each is made once, in the background, and kept on disk."""

import contextlib
import copy
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from jax_utmost.common.progress import compiling
from jax_utmost.common.threads import core_count
from jax_utmost.common.types import SameTree, Tree
from jax_utmost.engine import cache, devices, programs, slow_paths, xla
from jax_utmost.engine.devices import Device
from jax_utmost.engine.fused import check, native
from jax_utmost.engine.fused.calls import Fusion, fusing


class _Program(NamedTuple):
    compiled: jax.stages.Compiled
    code: cache.Code | None  # from which another device of the same kind can load it
    refusals: tuple[str, ...]  # why it is not fused, wholly or in part, if it was to be


class _Entry(NamedTuple):
    shapes: Tree  # of the results
    stored: bool  # whether it comes from the disk
    programs: dict[Device, Future[_Program]]  # the first is compiled, and the others are its copies
    trusted: dict[Device, bool]  # whether its fused loops have agreed with XLA's on a card


class _Lowered(NamedTuple):
    program: jax.stages.Lowered
    fusion: Fusion | None


# The most kernels in memory, each of a few MB for each device. Those used longest ago make way,
# and are then read from disk if they are needed again.
KEPT = 64
_NOT_COMPILED = "could not be compiled"

_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_listing, _tracing = threading.Lock(), threading.Lock()
# More compilations at once than there are cores would take more memory, and no less time.
_compilers = threading.Semaphore(core_count())


def lower(
    function: Callable[..., object],
    platform: str,
    *arguments: object,
    fast_compile: bool = False,
    fusion: Fusion | None = None,
) -> jax.stages.Lowered:
    platforms = ("cuda",) if platform == "cuda" else None
    with xla.plain_settings(), xla.brisk_tracing(), fusing(fusion):
        if fusion and platform == "cpu":
            traced = jax.jit(lambda *given: function(*given)).trace(*arguments)
            if not fusion.refusals:  # what is left for XLA needs no hints
                return traced.lower()
            function = programs.as_function(traced)
        hinted = xla.with_hints(function, platform, fast_compile)
        return jax.jit(hinted).trace(*arguments).lower(lowering_platforms=platforms)


class Kernel:
    """``function`` with its leading ``static`` arguments, on a device.

    These must fix the shapes of the others. Their ``repr``, or else ``key``, names it on disk.
    A ``fast_compile`` kernel is compiled in half the time, and runs several times as slowly.
    In a ``fused`` one, each loop over jobs is one kernel of `engine.fused` if it can be.
    Those are not optimized if it is ``light``, as it then runs too little to repay that.
    One for ``large`` work says so if it has to take a slow path.
    """

    def __init__(
        self,
        device: Device,
        function: Callable[..., object],
        *static: object,
        key: Hashable = None,
        fast_compile: bool = False,
        fused: bool = False,
        light: bool = False,
        large: bool = False,
    ) -> None:
        self.device, self.function = device, functools.partial(function, *static)
        self.fast_compile = fast_compile
        self.fused = fused
        self.light = light or fast_compile
        self.large = large
        self.name, self.key = function.__name__, static if key is None else key
        self._compiled: jax.stages.Compiled | None = None

    def _fusion(self) -> Fusion | None:
        return Fusion(devices.card_of(self.device), not self.light) if self.fused else None

    def _lowered(self, given: tuple[object, ...], fusion: Fusion | None) -> _Lowered:
        platform = self.device.platform
        with compiling:
            program = lower(
                self.function, platform, *given, fast_compile=self.fast_compile, fusion=fusion
            )
        return _Lowered(program, fusion)

    @property
    def _key_in_memory(self) -> Hashable:
        return self.name, self.key, self.fast_compile, self.fused, devices.kind_of(self.device)

    @property
    def is_at_hand(self) -> bool:
        """Whether this process has it, or is compiling it."""
        entry = _recalled(self._key_in_memory)
        return entry is not None and self.device in entry.programs

    def _entry(self, arguments: tuple[object, ...]) -> _Entry:
        """With a program for this device, which may not be ready yet."""
        key = self._key_in_memory
        if (entry := _recalled(key)) and self.device in entry.programs:
            return entry
        with _tracing, devices.working_on(self.device):
            given = _shapes(arguments)
            entry = _recalled(key) or _remembered(key, self._made(given))
            if self.device not in entry.programs:
                first = next(iter(entry.programs.values()))
                entry.programs[self.device] = self._started(
                    lambda: self._loaded(first.result().code) or self._built(None, given)
                )
            return entry

    def _made(self, given: tuple[object, ...]) -> _Entry:
        """Trace here, and leave the compiling or the loading to a thread."""
        devices.reuse_freed_memory()
        made_for = self.fused and (devices.card_of(self.device) or native.processor())
        path = cache.path_for(self.name, (self.key, self.fast_compile, made_for), self.device)
        stored = cache.load(path)
        lowered: Any = None if stored else self._lowered(given, self._fusion())
        shapes = stored.shapes if stored else _shapes(lowered.program.out_info)

        def obtained() -> _Program:
            if stored and (program := self._loaded(stored.code)):
                return program
            program = self._built(lowered, given)
            if program.code:
                cache.save(path, cache.Stored(shapes, program.code))
            return program

        return _Entry(shapes, stored is not None, {self.device: self._started(obtained)}, {})

    def _started(self, obtain: Callable[[], _Program]) -> Future[_Program]:
        future = Future[_Program]()

        def work() -> None:
            try:
                with devices.working_on(self.device):
                    future.set_result(obtain())
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=work, name=f"compile {self.name}").start()
        return future

    def _loaded(self, code: cache.Code | None) -> _Program | None:
        if code is None:
            return None

        def loaded() -> _Program:
            for name, machine_code in code.fused.items():
                native.load(name, machine_code)
            return _Program(xla.deserialize(code.program, self.device), code, code.refusals)

        with _compilers:
            return xla.optional(loaded, lambda: None)

    def _built(self, lowered: _Lowered | None, given: tuple[object, ...]) -> _Program:
        if lowered is None:
            with _tracing:
                lowered = self._lowered(given, self._fusion())
        try:
            return self._compiled_from(lowered, given)
        except Exception as error:
            if lowered.fusion is None or devices.is_out_of_memory(str(error)):
                raise
            refusal = f"{_NOT_COMPILED} ({error!r:.200})"
        with _tracing:
            lowered = self._lowered(given, None)
        # It is not stored, so that a later process tries again.
        return _Program(self._compiled_from(lowered, given).compiled, None, (refusal,))

    def _compiled_from(self, lowered: _Lowered, given: tuple[object, ...]) -> _Program:
        program, fusion = lowered

        def with_options() -> jax.stages.Compiled:
            return xla.compile_lowered(program, self.device.platform, self.fast_compile)

        def plainly() -> jax.stages.Compiled:
            with xla.plain_settings():
                return jax.jit(self.function).lower(*given).compile()

        fused = dict(map(native.build, fusion.sources)) if fusion else {}
        refusals = tuple(fusion.refusals) if fusion else ()
        with _compilers:
            hits = xla.hits_in_jax_cache()
            compiled = with_options() if fusion else xla.optional(with_options, plainly)
            # A call back into Python means nothing to another process.
            if xla.hits_in_jax_cache() != hits or xla.calls_python(program):
                return _Program(compiled, None, refusals)
            code = xla.optional(lambda: xla.serialize(compiled, self.device), lambda: None)
            return _Program(compiled, code and cache.Code(code, fused, refusals), refusals)

    def ahead(self, *arguments: object) -> Tree:
        """Start compiling for such arguments, and give the shapes of the results."""
        return self._entry(arguments).shapes

    def _ready(self, arguments: tuple[object, ...]) -> _Program:
        entry = self._entry(arguments)
        program = entry.programs[self.device]
        with contextlib.nullcontext() if entry.stored or program.done() else compiling:
            return program.result()

    def wait(self, *arguments: object) -> None:
        """Until it is compiled, so that a call can be timed."""
        if self._compiled is None:
            self._ready(arguments)

    def _tried_on_card(self, arguments: tuple[object, ...]) -> bool | None:
        """Whether the fused loops agree with XLA's, or None if they had no job to show it."""
        key = self.name, self.key
        trial = Kernel(self.device, check.disagreement, self.function, key=key, fused=True)
        try:
            share = float(trial._ready(arguments).compiled(*arguments))
            fault = f"its answers differ from XLA's for {share:.0%} of the jobs"
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if devices.is_out_of_memory(str(error)):
                raise
            share, fault = 1, f"it failed ({error!r:.200})"
        if share > check.MOST_DIFFERING:
            slow_paths.say_once(
                f"the fused kernel {self.name} is not used on {self.device}, as {fault}. "
                "XLA's runs in its place"
            )
        return None if share < 0 else share <= check.MOST_DIFFERING

    def __call__(self, *arguments: object) -> Tree:
        """Call it within `devices.working_on`."""
        if self._compiled is not None:
            return self._compiled(*arguments)
        compiled, _, refusals = self._ready(arguments)
        failed = any(each.startswith(_NOT_COMPILED) for each in refusals)
        if self.fused and devices.card_of(self.device) and not failed:
            trusted = self._entry(arguments).trusted
            if self.device not in trusted:
                if (agrees := self._tried_on_card(arguments)) is None:
                    return compiled(*arguments)
                trusted[self.device] = agrees
            if not trusted[self.device]:
                plain = copy.copy(self)
                plain.fused = False
                compiled = plain._ready(arguments).compiled
        if failed or (self.large and (refusals or not self.fused)):
            slow_paths.runs_on_xla(self.device, refusals)
        self._compiled = compiled
        return compiled(*arguments)


def _shapes(tree: SameTree) -> SameTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _recalled(key: Hashable) -> _Entry | None:
    """A kernel that is in memory, unless its compilation has failed."""
    with _listing:
        entry = _entries.get(key)
        if entry is None or any(
            program.done() and program.exception() for program in list(entry.programs.values())
        ):
            return None
        _entries.move_to_end(key)
        return entry


def _remembered(key: Hashable, entry: _Entry) -> _Entry:
    with _listing:
        _entries[key] = entry
        while len(_entries) > KEPT:
            _entries.popitem(last=False)
    return entry
