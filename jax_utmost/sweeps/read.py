"""From a sweep file, or its keys, to a `Job`."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from jax_utmost.common.types import Tree
from jax_utmost.files.formats.inputs import watching
from jax_utmost.files.formats.text import as_keys, reading
from jax_utmost.files.formats.trees import read_document
from jax_utmost.files.settings.schema import overridden
from jax_utmost.sweeps.job import Job


def read_sweep(
    spec: str | PathLike[str] | Mapping[str, object], noise: str | PathLike[str] | None = None
) -> Job:
    if isinstance(spec, Mapping):
        code = {"problem": spec["problem"]} if isinstance(spec.get("problem"), Mapping) else {}
        data = {key: each for key, each in spec.items() if key not in code}
        return _job(json.loads(json.dumps(data, default=_plain)) | code, Path(), noise)
    path = Path(spec)
    with reading(path), as_keys():
        tree = read_document(path)
        if isinstance(tree, Mapping) and not isinstance(tree.get("problem", ""), str):
            raise ValueError("problem must name a Python file")
        return _job(tree, path.parent, noise)


def _job(tree: Tree, folder: Path, noise: str | PathLike[str] | None) -> Job:
    inputs: dict[str, str] = {}

    def note(path: Path, name: str | None) -> None:
        if name and name not in inputs:
            with reading(path), path.open("rb") as file:
                inputs[name] = hashlib.file_digest(file, "sha256").hexdigest()

    job: Job
    with watching(note):
        if isinstance(tree, Mapping) and "problem" in tree:
            from jax_utmost.sweeps.optimize_job import OptimizeJob

            if noise:
                raise ValueError("a noise file is for the built-in models, and not for a problem")
            job = OptimizeJob(tree, folder)
        else:
            from jax_utmost.sweeps.solve_job import SolveJob

            replaced = overridden(tree, {"noise": str(Path(noise).absolute())}) if noise else tree
            job = SolveJob(replaced, folder)
    job.inputs = inputs
    return job


def _plain(value: object) -> object:
    if isinstance(value, PathLike):
        return str(value)
    if isinstance(value, np.ndarray | np.generic | range) or hasattr(value, "__array__"):
        if np.size(value) > 100_000:
            raise ValueError(
                "an array in a sweep is stored with every part: save so large a one as .npy, "
                "and name the file"
            )
        return np.asarray(value).tolist()
    raise ValueError(f"a sweep holds numbers, text, lists and tables, not {type(value).__name__}")
