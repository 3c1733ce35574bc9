"""What `evaluate` and `simulate` share: a layout file, and models from options."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jax_utmost.cli import shared

File = Annotated[
    Path, Argument(help="Sensor positions: CSV, text, XLSX, YAML, JSON, XML, NumPy or MATLAB.")
]
Models = Annotated[
    list[str] | None,
    Option(
        "--model", help="toa, tdoa, rss or aoa. Repeat it, each with its --sigma, for a hybrid."
    ),
]
Sigmas = Annotated[
    list[str] | None,
    Option(
        "--sigma", help="The noise, such as 0.1, 10cm, 0.3ns, 2deg or 4dB; or a list, one a sensor."
    ),
]
Known = Annotated[
    str | None, Option(help="Axes on which the target's position is known, such as z.")
]
Columns = Annotated[
    str | None, Option(help="The file's columns of x, y and z, by name or by number from 1.")
]
Unit = Annotated[
    str | None, Option(help="The file's unit of length, if it names none. By default, metres.")
]
Key = Annotated[str | None, Option(help="The key, sheet or variable that holds the sensors.")]
Delimiter = Annotated[str | None, Option(help="The separator of a text file.")]


def models_from(
    names: list[str] | None, sigmas: list[str] | None, count: int, **options: Any
) -> list[Any]:
    from jax_utmost.files.schema import ModelKeys, model_kind

    kinds = [model_kind(name) for name in names or [None]]  # type: ignore[list-item]
    keys = shared.given(**options)
    ModelKeys.of(keys).refuse_foreign(kinds)
    if len(sigmas or []) + ("cov" in keys) != len(kinds) or ("cov" in keys and len(kinds) > 1):
        raise ValueError(
            "give the noise as one --sigma for each --model, or as --cov for a single model"
        )
    models = []
    for kind, sigma in zip(kinds, sigmas or [None], strict=True):  # type: ignore[list-item]
        own = {name: value for name, value in keys.items() if name != "path_loss" or kind == "rss"}
        models.append(
            ModelKeys.of(own | {"model": kind, "sigma": shared.listed(sigma)}).build(Path(), count)
        )
    return models


def region_from(text: str, layout: Any) -> Any:
    """The box between two opposite corners, in the layout's frame."""
    import jax_utmost as ju

    if text.count(":") != 1:
        raise ValueError(f"--region must be two corners, such as 0,0,1:8,5,1, not {text!r}")
    given = [shared.numbers("--region", corner) for corner in text.split(":")]
    box = ju.Box(*given)
    low, high = layout.local([box.low, box.high])
    if layout.origin is not None and len(low) == 3 and box.low[2] == box.high[2]:
        high[2] = low[2]
    return ju.Box(low.clip(max=high), high.clip(min=low))


def read_document(layout: Any) -> dict[str, Any]:
    return shared.fields(layout, "sensors names origin") | {"read": layout.notes}
