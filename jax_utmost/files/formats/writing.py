"""Writing a file so that it appears whole or not at all."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".*.unfinished"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yields a file that takes ``path``'s place once it is complete and on disk.

    Where Linux allows, it has no name until then, so that even a killed process leaves nothing
    for a reader of the folder to trip over. Elsewhere it has a hidden name. A symbolic link is
    written through, and a read-only file is refused.
    """
    given, path = path, Path(os.path.realpath(path))
    if path.exists() and not path.is_file() and not path.is_dir():
        with path.open("wb") as device:  # such as a pipe, which cannot be replaced
            yield device
        return
    hidden = _hidden_name(path.parent)
    try:
        _refuse_read_only(path)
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
        if path.exists():
            shutil.copymode(path, hidden)
        os.replace(hidden, path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {given}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            hidden.unlink()


def _refuse_read_only(path: Path) -> None:
    """By its mode too, as the superuser may write anything."""
    if path.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise OSError(errno.EACCES, "it is read-only")


def check_writable(path: Path) -> None:
    """Refuse now what `replacing` would refuse after the work."""
    real = Path(os.path.realpath(path))
    try:
        _refuse_read_only(real)
        if not real.parent.is_dir():
            raise OSError(
                errno.ENOENT,
                f"there is no folder {real.parent if path.is_symlink() else path.parent}",
            )
        if real.is_file() or not real.exists():
            with scratch_file(real.parent):
                pass
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


@contextlib.contextmanager
def scratch_file(folder: Path) -> Iterator[BinaryIO]:
    """In place of `tempfile`, which on Windows tries for hours in a folder that denies writing."""
    descriptor, hidden = _open_unnamed(folder), _hidden_name(folder)
    try:
        with hidden.open("xb") if descriptor is None else os.fdopen(descriptor, "wb") as file:
            yield file
    finally:
        with contextlib.suppress(OSError):
            hidden.unlink()


def _hidden_name(folder: Path) -> Path:
    return folder / UNFINISHED.replace("*", uuid.uuid4().hex)


def _open_unnamed(folder: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None
