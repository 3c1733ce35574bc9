"""Compiled functions: each is made once, in the background, and kept on disk."""

from __future__ import annotations

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from jax_utmost.engine import cache, devices, xla
from jax_utmost.text.progress import compiling


class _Entry(NamedTuple):
    shapes: Any  # of the results
    compiled: Future[Any]
    stored: bool  # whether it comes from the disk


# The most kernels in memory, each of a few MB. Those used longest ago make way, and are then read
# from disk if they are needed again.
KEPT = 64

_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_listing, _tracing = threading.Lock(), threading.Lock()
# More compilations at once than there are cores would take more memory, and no less time.
_compilers = threading.Semaphore(devices.core_count())


def lower(
    function: Callable[..., Any], platform: str, *arguments: Any, hurried: bool = False
) -> Any:
    with xla.plain_settings(), xla.brisk_tracing():
        return (
            jax.jit(xla.steered(function, platform, hurried))
            .trace(*arguments)
            .lower(lowering_platforms=("cuda",) if platform == "cuda" else None)
        )


class Kernel:
    """``function`` with its leading ``static`` arguments, on a device.

    These must fix the shapes of the others. Their ``repr``, or else ``key``, names it on disk.
    A ``hurried`` kernel is compiled in half the time, and runs several times as slowly.
    """

    def __init__(
        self,
        device: Any,
        function: Callable[..., Any],
        *static: Any,
        key: Any = None,
        hurried: bool = False,
    ) -> None:
        self.device, self.function = device, functools.partial(function, *static)
        self.hurried = hurried
        self.name, self.key = function.__name__, static if key is None else key

    def _entry(self, arguments: tuple[Any, ...]) -> _Entry:
        key = self.name, self.key, self.hurried, self.device
        if entry := _recalled(key):
            return entry
        with _tracing, devices.working_on(self.device):
            return _recalled(key) or _remembered(key, self._made(arguments))

    def _made(self, arguments: tuple[Any, ...]) -> _Entry:
        """Trace here, and leave the compiling or the loading to a thread."""
        key = self.key, self.hurried
        path, given = cache.path_for(self.name, key, self.device), _shapes(arguments)
        stored, future = cache.load(path), Future[Any]()
        lowered: Any = None if stored else self._lowered(given)
        shapes = stored.shapes if stored else _shapes(lowered.out_info)

        def obtained() -> Any:
            if stored:
                load = functools.partial(xla.deserialize, stored.code, self.device)
                if loaded := xla.optional(load, lambda: None):
                    return loaded
            hits = xla.hits_in_jax_cache()
            compiled = self._compiled(lowered or self._lowered(given), given)
            if xla.hits_in_jax_cache() == hits:
                cache.save(path, shapes, compiled)
            return compiled

        def work() -> None:
            try:
                with _compilers, devices.working_on(self.device):
                    future.set_result(obtained())
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=work, name=f"compile {self.name}").start()
        return _Entry(shapes, future, stored is not None)

    def _lowered(self, given: Any) -> Any:
        with compiling:
            return lower(self.function, self.device.platform, *given, hurried=self.hurried)

    def _compiled(self, lowered: Any, given: Any) -> Any:
        def plainly() -> Any:
            with xla.plain_settings():
                return jax.jit(self.function).lower(*given).compile()

        platform = self.device.platform
        return xla.optional(lambda: xla.compile_lowered(lowered, platform, self.hurried), plainly)

    def ahead(self, *arguments: Any) -> Any:
        """Start compiling for such arguments, and give the shapes of the results."""
        return self._entry(arguments).shapes

    def __call__(self, *arguments: Any) -> Any:
        """Call it within `devices.working_on`."""
        _, compiled, stored = self._entry(arguments)
        if not (stored or compiled.done()):
            with compiling:
                compiled.result()
        return compiled.result()(*arguments)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _recalled(key: Hashable) -> _Entry | None:
    """A kernel that is in memory, unless its compilation has failed."""
    with _listing:
        entry = _entries.get(key)
        if entry is None or (entry.compiled.done() and entry.compiled.exception()):
            return None
        _entries.move_to_end(key)
        return entry


def _remembered(key: Hashable, entry: _Entry) -> _Entry:
    with _listing:
        _entries[key] = entry
        while len(_entries) > KEPT:
            _entries.popitem(last=False)
    return entry
