"""The output folder. It holds only parts and an empty lock file, so that any tool opens it.

Every part carries the sweep's manifest, and there is no other record to fall out of step.
"""

import contextlib
import importlib.metadata
import json
import platform
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jax_utmost import __version__
from jax_utmost.engine.devices import is_out_of_memory
from jax_utmost.files.formats.writing import UNFINISHED, check_writable, replacing, scratch_file
from jax_utmost.sweeps import records
from jax_utmost.sweeps.job import Job

OUTPUT_VERSION = 1
METADATA_KEY = b"jax_utmost"

_KEYS = "specification", "inputs", "scenarios", "part_rows", "swept", "versions"

Manifest = dict[str, Any]


def new_manifest(job: Job) -> Manifest:
    versions = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pyarrow")
    }
    return {
        "format_version": OUTPUT_VERSION,
        "specification": job.specification,
        "inputs": job.inputs,
        "scenarios": job.size,
        "part_rows": job.part_rows,
        "swept": job.swept,
        "versions": {"jax-utmost": __version__, "python": platform.python_version(), **versions},
    } | ({"model": job.model} if job.model else {})


def part_path(folder: Path, index: int) -> Path:
    return folder / f"part-{index:09d}.parquet"


def part_count(manifest: Manifest) -> int:
    return int(-(-manifest["scenarios"] // manifest["part_rows"]))


def part_range(manifest: Manifest, index: int) -> range:
    return range(manifest["scenarios"])[index * manifest["part_rows"] :][: manifest["part_rows"]]


def write_part(folder: Path, index: int, table: pa.Table, manifest: Manifest) -> None:
    texts = [field.name for field in table.schema if pa.types.is_string(field.type)]
    with replacing(part_path(folder, index)) as file:
        marked = table.replace_schema_metadata({METADATA_KEY: json.dumps(manifest)})
        # Lists of floats are most of a part. They hardly compress, and nobody filters on them.
        plain = [field.name for field in table.schema if not pa.types.is_nested(field.type)]
        pq.write_table(
            marked,
            file,
            use_dictionary=texts,
            compression=dict.fromkeys(plain, "snappy"),
            write_statistics=plain,
            write_page_checksum=True,
            write_batch_size=2**14,
        )


def survey(folder: Path, verify: bool = False) -> tuple[Manifest | None, list[int]]:
    """The folder's manifest and its finished parts. A part that was cut short is not one.

    With ``verify`` each part is read against its checksums, and a damaged one is not finished
    either. Nor is one in which a lack of memory stands as a fault of the input.
    """
    manifest, finished = None, []
    for path in sorted(folder.glob("*.parquet")):
        named = re.fullmatch(r"part-(\d{9})\.parquet", path.name)
        if path.name.startswith((".", "_")):
            continue
        try:
            footer = pq.read_metadata(path) if named else None
            marks = (footer.metadata if footer else None) or {}
            own = json.loads(marks[METADATA_KEY]) if METADATA_KEY in marks else None
            if verify and own:
                with pq.ParquetFile(path, page_checksum_verification=True) as file:
                    part = file.read(use_threads=False)
                part.validate(full=True)
                if not np.array_equal(part["scenario"], part_range(own, int(path.stem[5:]))):
                    own = {}
                if "cause" in part.column_names and _blames_memory(part["cause"]):
                    own = {}
            if (
                own is not None
                and not {"format_version", *_KEYS} <= set(own)
                and own.get("format_version", 0) <= OUTPUT_VERSION
            ):
                continue
        except (pa.ArrowException, OSError, ValueError, KeyError):
            continue
        if not named or not footer or not own:
            raise ValueError(
                f"{folder} holds {path.name}, which is no part of a sweep: use another folder"
            )
        if own["format_version"] > OUTPUT_VERSION:
            raise ValueError(
                f"{folder} has format version {own['format_version']}, "
                "which is newer than this release reads: upgrade jax-utmost"
            )
        manifest = manifest or own
        if difference(manifest, own) or own["part_rows"] != manifest["part_rows"]:
            raise ValueError(f"{folder} mixes the parts of different sweeps, such as {path.name}")
        if footer.num_rows == len(part_range(manifest, int(named[1]))):
            finished.append(int(named[1]))
    return manifest, finished


def _blames_memory(causes: pa.ChunkedArray) -> bool:
    return any(map(is_out_of_memory, causes.drop_null().unique().to_pylist()))


def difference(stored: Manifest, wanted: Manifest) -> str | None:
    """Why two manifests are not of one sweep."""

    def flat(manifest: Manifest) -> dict[str, str]:
        keys = dict(manifest["specification"])
        keys |= {f"sweep.{name}": value for name, value in keys.pop("sweep").items()}
        return {
            key: json.dumps(value, sort_keys=True)
            for key, value in keys.items()
            if key not in ("version", "name", "problem")
        }

    old, new = flat(stored), flat(wanted)
    for key in sorted(old | new):
        if old.get(key) != new.get(key):
            was, now = (each.get(key, "not given")[:60] for each in (old, new))
            return f"a different sweep: {key} was {was}, and is now {now}"
    if change := records.change(stored.get("model"), wanted.get("model")):
        return f"a sweep whose problem now computes something else, as {change}"
    for name, digest in wanted["inputs"].items():
        if stored["inputs"].get(name, digest) != digest:
            return f"a sweep whose input file {name} has changed since"
    return None


def _require_locks(folder: Path) -> None:
    """Some network file systems have none, which would look like a folder that is always in use."""
    if sys.platform == "win32":
        return
    import fcntl

    with scratch_file(folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            raise ValueError(
                f"{folder} is on a file system without working locks ({error.strerror}), so two "
                "runs could overwrite each other: use a folder on another, or mount it with locks"
            ) from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system lets go of the lock when the process ends, however it does."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and a sweep's output is a folder")
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / ".lock")
    _require_locks(folder)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"{folder} is in use by another run: wait for it, or use another folder"
        ) from None
    try:
        for leftover in folder.glob(UNFINISHED):
            leftover.unlink()
        yield
    finally:
        lock.release()
