"""Who is told when a file is opened: a sweep hashes its inputs, and a command protects them."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from pathlib import Path

# Takes the path, and its name as a settings file spells it, if it comes from one.
Watcher = Callable[[Path, str | None], None]
_watchers = contextvars.ContextVar[tuple[Watcher, ...]]("watchers", default=())


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    token = _watchers.set((*_watchers.get(), watcher))
    try:
        yield
    finally:
        _watchers.reset(token)


def announce(path: Path, name: str | None = None) -> None:
    for watcher in _watchers.get():
        watcher(path, name)
