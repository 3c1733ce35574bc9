"""Compiled kernels on disk. Loading one skips tracing too, which JAX's own cache does not.

An entry is a pickle, so it is keyed by the versions, the processor and the source, and it is kept
only in a folder that the user alone can write.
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
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jax_utmost.engine import xla

LIMIT = 200_000_000
_folder: Path | None = None


def use(folder: Path | None) -> bool:
    """Keep kernels in ``folder`` from now on, or nowhere. Returns whether they are kept."""
    global _folder
    _folder = None
    if folder is not None and xla.can_serialize():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _private(folder.stat()) and os.access(folder, os.W_OK):
                _folder = folder
    return _folder is not None


def _private(status: os.stat_result) -> bool:
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@functools.cache
def _circumstances() -> bytes:
    import jaxlib

    info = Path("/proc/cpuinfo")
    features = re.search(r"(flags|Features).*", info.read_text()) if info.exists() else None
    processor = platform.machine(), features[0] if features else platform.node()
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    digest = hashlib.sha256(repr((processor, versions, os.environ.get("XLA_FLAGS"))).encode())
    for path in sorted(Path(__file__).parent.parent.glob("*/*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def path_for(name: str, key: Any, device: Any) -> Path | None:
    if _folder is None:
        return None
    where = device.id, device.device_kind, device.client.platform_version
    words = re.sub(r" at 0x\w+", "", repr((key, where)))
    return (
        _folder / f"{name}-{hashlib.sha256(_circumstances() + words.encode()).hexdigest()}.kernel"
    )


def load(path: Path | None, device: Any) -> Any:
    """The kernel, or None if it is missing or damaged. It is then compiled and saved anew."""
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            private, digest, data = _private(os.fstat(file.fileno())), file.read(32), file.read()
        path.touch()
    except OSError:
        return None
    if not private or hashlib.sha256(data).digest() != digest:
        return None
    return xla.optional(lambda: xla.deserialize(pickle.loads(data), device), lambda: None)


def save(path: Path | None, compiled: Any) -> None:
    if path is None:
        return
    data = xla.optional(lambda: pickle.dumps(xla.serialize(compiled)), lambda: None)
    with contextlib.suppress(OSError):
        if data is not None:
            with tempfile.NamedTemporaryFile(
                dir=path.parent, suffix=".kernel", delete=False
            ) as file:
                file.write(hashlib.sha256(data).digest() + data)
            os.replace(file.name, path)
        room = LIMIT
        entries = [(each.stat(), each) for each in path.parent.glob("*.kernel")]
        for status, each in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            room -= status.st_size
            if room < 0:
                each.unlink()
