"""Parsing and output that several commands share."""

import contextlib
import json
import math
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jax_utmost.common.tables import Table, as_text, show
from jax_utmost.files.formats.writing import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A function that draws on an axis, and the dimension of that axis.
Panel = tuple[Callable[["Axes"], object], int]
# The warnings of the running command, which --json repeats.
NOTES: list[str] = []
# The files that it is going to write.
OUTPUTS: list[Path] = []


def use_cache(wanted: bool) -> None:
    """A command needs JAX's own cache only for a folder that is remote, or that others write."""
    import jax

    from jax_utmost.engine import cache

    cache.declined = not wanted
    if not wanted or cache.folder():
        jax.config.update("jax_enable_compilation_cache", False)


def listed(text: str | None) -> str | list[str] | None:
    """One entry, or a list if commas part several."""
    if text is not None and re.fullmatch(r"0,\d+\D*", text):
        raise ValueError(
            f"{text!r} has a decimal comma: write a point, as commas part the entries of a list"
        )
    return text if text is None or "," not in text else [part.strip() for part in text.split(",")]


def array_key(text: str | None) -> str | list[str] | None:
    """A file, found from here and not from a scenario's folder; or quantities."""
    from jax_utmost.files.settings.schema import names_file

    return str(Path(text or "").absolute()) if names_file(text) else listed(text)


def numbers(name: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("()[] ").split(",")]
    except ValueError:
        raise ValueError(
            f"{name} must be numbers parted by commas, such as 3,2,1, not {text!r}"
        ) from None


def given(**values: object) -> dict[str, Any]:
    """The options that the user has set."""
    return {name: value for name, value in values.items() if value is not None}


def check_output(path: Path | None, suffixes: tuple[str, ...] = (".png", ".svg", ".pdf")) -> None:
    """Refuse before the work what could not be written after it. Call it before any reading."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    check_writable(path)
    OUTPUTS.append(path)


def protect(source: Path, name: str | None) -> None:
    """Is told of each file that the command reads."""
    for path in OUTPUTS:
        if os.path.exists(path) and os.path.exists(source) and path.samefile(source):
            raise ValueError(f"{path} is one of the inputs: write to another file")


def draw(path: Path, panels: list[Panel]) -> None:
    """Save panels side by side."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(5.2 * len(panels), 7), 4.8), layout="constrained")
    for index, (panel, dim) in enumerate(panels, 1):
        panel(figure.add_subplot(1, len(panels), index, projection="3d" if dim == 3 else None))
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130, bbox_inches="tight")


def _plain(value: object) -> object:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fields(result: object, names: str) -> dict[str, object]:
    return {name: getattr(result, name) for name in names.split()}


def _print(text: str) -> None:
    """A reader that has gone away must not keep the command from writing its files."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _as_json(document: dict[str, Any]) -> str:
    notes = list(dict.fromkeys([*NOTES, *document.get("notes", ())]))
    return json.dumps(_plain(document | {"notes": notes}), allow_nan=False)


def print_json(document: dict[str, Any]) -> None:
    _print(_as_json(document))


def write_json(path: Path, document: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(f"{_as_json(document)}\n".encode())


def for_json_alone(wanted: bool) -> contextlib.AbstractContextManager[object]:
    """Within this, what a user's own code prints goes with the errors."""
    return contextlib.redirect_stdout(sys.stderr) if wanted else contextlib.nullcontext()


def print_tables(tables: list[Table]) -> None:
    from rich.console import Console

    console = Console(highlight=False)
    if console.is_terminal:
        show(tables, console)
    else:
        text = as_text(tables)
        _print(text if console.encoding.startswith("utf") else text.replace("─", "-"))
