"""Writing a file so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".*.unfinished"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yields a file that takes ``path``'s place once it is complete and on disk.

    Where Linux allows, it has no name until then, so that even a killed process leaves nothing
    for a reader of the folder to trip over. Elsewhere it has a hidden name.
    """
    hidden = path.with_name(UNFINISHED.replace("*", uuid.uuid4().hex))
    try:
        descriptor, named = _open_unnamed(path.parent), False
        if descriptor is None:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
            descriptor, named = os.open(hidden, flags, 0o666), True
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
            if not named:
                # With a directory descriptor Python calls linkat, which follows the link in /proc.
                os.link(f"/proc/self/fd/{descriptor}", hidden, src_dir_fd=descriptor)
        os.replace(hidden, path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            hidden.unlink()


def _open_unnamed(folder: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None
