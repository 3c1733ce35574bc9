"""Compiled kernels on disk. Loading one skips tracing too, which JAX's own cache does not.

An entry is a pickle, so it is keyed by the versions, the processor and the source, and it is kept
only in a folder that the user alone can write. Whatever fails here costs a compilation, no more.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import uuid
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.common.types import Tree
from jax_utmost.engine import xla
from jax_utmost.engine.devices import Device, kind_of

# The most bytes on disk. Past that, the entries that were used longest ago are removed.
LIMIT = 200_000_000
# This variable turns the cache off.
SWITCH = "JAX_UTMOST_NO_CACHE"
# Whether a command has been given --no-cache.
declined = False


def folder() -> Path | None:
    """The folder that JAX has been given for its cache, or else the user's; None if unfit."""
    import platformdirs

    given = jax.config.values["jax_compilation_cache_dir"]
    if declined or xla.switched_on(SWITCH) or "://" in str(given):
        return None
    with contextlib.suppress(OSError, RuntimeError):  # the latter if there is no home
        found = Path(given) if given else platformdirs.user_cache_path("jax-utmost")
        found.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _private(found.stat()) and xla.can_serialize():
            return found
    return None


def _private(status: os.stat_result) -> bool:
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def digest_of_source(package: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.ll")]):
        with contextlib.suppress(OSError):
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.digest()


# It is read now, with the code, as the package may be upgraded under a process that runs on.
_SOURCE = digest_of_source(Path(__file__).parent.parent)


@functools.cache
def circumstances() -> bytes:
    """A digest of the source, the versions and the processor."""
    import jaxlib

    from jax_utmost import __version__

    processor = platform.machine(), xla.processor_features() or platform.node()
    versions = sys.version, __version__, jax.__version__, jaxlib.__version__, np.__version__
    return hashlib.sha256(_SOURCE + repr((processor, versions)).encode()).digest()


def path_for(name: str, key: Hashable, device: Device) -> Path | None:
    if (home := folder()) is None:
        return None
    if (driver := xla.optional(lambda: device.client.platform_version, lambda: None)) is None:
        return None
    where = kind_of(device), driver, xla.compiler_settings()
    words = re.sub(r" at 0x\w+", "", repr((key, where)))
    return home / f"{name}-{hashlib.sha256(circumstances() + words.encode()).hexdigest()}.kernel"


def _seal(path: Path, data: bytes) -> bytes:
    """It covers the name too, so that one kernel cannot pass for another."""
    return hashlib.sha256(path.name.encode() + data).digest()


class Code(NamedTuple):
    program: xla.Code
    fused: dict[str, bytes]  # the machine code that the program calls, by its name
    refusals: tuple[str, ...]  # why any of its loops are not fused


class Stored(NamedTuple):
    shapes: Tree  # of the results
    code: Code


def load(path: Path | None) -> Stored | None:
    """None if the entry is missing or damaged. It is then compiled and saved anew."""
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            private, seal, data = _private(os.fstat(file.fileno())), file.read(32), file.read()
    except OSError:
        return None
    if not private or _seal(path, data) != seal:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return xla.optional(lambda: pickle.loads(data), lambda: None)


def save(path: Path | None, stored: Stored) -> None:
    """An entry appears whole or not at all, so processes can share the folder."""
    if path is None or (data := xla.optional(lambda: pickle.dumps(stored), lambda: None)) is None:
        return
    # Not `tempfile`, which on Windows tries for hours in a folder that denies writing.
    draft = path.with_name(f"{uuid.uuid4().hex}.kernel")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_seal(path, data) + data)
        os.replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
    _trim(path.parent)


def _trim(home: Path) -> None:
    entries, room = [], LIMIT
    for each in home.glob("*.kernel"):
        with contextlib.suppress(OSError):  # another process may have removed it
            entries.append((each.stat(), each))
    for status, each in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        room -= status.st_size
        if room < 0:
            with contextlib.suppress(OSError):
                each.unlink()
