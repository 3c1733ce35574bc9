"""Compiled functions: each is made once, in the background, and kept on disk if that is asked."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from jax_utmost.engine import cache, devices, xla


class _Entry(NamedTuple):
    shapes: Any  # of the results
    compiled: Future[Any]


_entries: dict[Hashable, _Entry] = {}
_tracing = threading.Lock()


def lower(
    function: Callable[..., Any], platform: str, *arguments: Any, hurried: bool = False
) -> Any:
    with xla.plain_settings():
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
        key = self.name, self.key, self.device
        if key not in _entries or _failed(_entries[key].compiled):
            with _tracing, devices.working_on(self.device):
                if key not in _entries or _failed(_entries[key].compiled):
                    _entries[key] = self._made(arguments)
        return _entries[key]

    def _made(self, arguments: tuple[Any, ...]) -> _Entry:
        future: Future[Any] = Future()
        path = cache.path_for(self.name, self.key, self.device)
        if stored := cache.load(path, self.device):
            future.set_result(stored)
            return _Entry(stored.out_info, future)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        lowered = lower(self.function, self.device.platform, *shapes, hurried=self.hurried)

        def plainly() -> Any:
            with xla.plain_settings():
                return jax.jit(self.function).lower(*shapes).compile()

        def compile_and_keep() -> None:
            try:
                with devices.working_on(self.device):
                    compiled = xla.optional(
                        lambda: xla.compile_lowered(lowered, self.device.platform, self.hurried),
                        plainly,
                    )
                cache.save(path, compiled)
                future.set_result(compiled)
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=compile_and_keep, name=f"compile {self.name}").start()
        return _Entry(lowered.out_info, future)

    def ahead(self, *arguments: Any) -> Any:
        """Start compiling for such arguments, and give the shapes of the results."""
        return self._entry(arguments).shapes

    def __call__(self, *arguments: Any) -> Any:
        """Call it within `devices.working_on`."""
        return self._entry(arguments).compiled.result()(*arguments)


def _failed(future: Future[Any]) -> bool:
    return future.done() and future.exception() is not None
