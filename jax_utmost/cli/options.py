"""Options that several commands take, each declared once, and in groups where they go together."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Option

from jax_utmost.cli import shared


def text(help: str, metavar: str | None = None) -> object:
    return Option(help=help, metavar=metavar)


SIGMA = "The noise, such as 0.1, 10cm, 0.3ns, 2deg or 4dB; or a list, with inf for no reading."
Criterion = Annotated[
    str | None,
    text("A (trace of the CRLB, the default), D (log determinant) or E (largest eigenvalue)."),
]
Over = Annotated[str | None, text("Take the mean (the default) or the worst over the targets.")]
Coverage = Annotated[
    str | None, text("The share of the targets that must reach the accuracy, such as 95%.")
]
Count = Annotated[int | None, text("The number of sensors.")]
Seed = Annotated[int | None, text("Seeds the random draws.")]
Fused = Annotated[
    bool | None,
    Option(
        "--fused/--no-fused",
        help="Compile a whole run into one kernel, or use XLA alone. By default only a CPU fuses.",
    ),
]
Report = Annotated[Path | None, text("Write a page for the installer to this .html file.", "FILE")]
LayoutFile = Annotated[
    Path,
    Argument(help="Sensor positions: a table, YAML, JSON, XML, an array, GeoJSON, KML or GPX."),
]


NoiseFile = Annotated[
    Path | None, text("A file from calibrate, in place of the model and its noise.", "FILE")
]


class Noise(NamedTuple):
    """An option that is a list is given once for all the models, or once for each."""

    noise: NoiseFile
    speed: Annotated[list[str] | None, text("For noise as a time: light, air, water, or m/s.")]
    cov: Annotated[
        list[str] | None, text("A covariance in a .csv, .xlsx, .npy, .npz or .mat file.", "FILE")
    ]
    correlation: Annotated[
        list[float] | None, text("The correlation between any two sensors' errors.")
    ]
    path_loss: Annotated[list[float] | None, text("RSS's path-loss exponent, by default 2.")]
    clock: Annotated[
        list[str] | None, text("TDOA models with the same clock share the time of sending.", "NAME")
    ]
    elevation_sigma: Annotated[
        list[str] | None,
        text("AOA's noise in elevation, if --sigma is that in azimuth; inf for no elevation."),
    ]
    phi: Annotated[list[str] | None, text("The matrix that the model general mixes by.", "FILE")]
    decimal: Annotated[str | None, text("The decimal mark of a table, . or ,")]
    unknown_power: Annotated[
        bool, Option("--unknown-power", help="RSS does not know the source's power.")
    ] = False


class Limits(NamedTuple):
    elevation: Annotated[
        str | None,
        text("The elevations at which sensors may stand, such as 5deg:60deg.", "LOW:HIGH"),
    ]
    azimuth: Annotated[
        str | None, text("The azimuths, from x towards y. Each end may be a list.", "LOW:HIGH")
    ]


class Prior(NamedTuple):
    prior: Annotated[
        str | None, text("The covariance of what is known of the position before.", "FILE")
    ]
    prior_sigma: Annotated[
        str | None, text("Or its deviation, such as 2m; or a list, one an axis.")
    ]

    def keys(self) -> dict[str, object]:
        return shared.given(
            prior=self.prior and str(Path(self.prior).absolute()),
            prior_sigma=shared.array_key(self.prior_sigma),
        )


class Hybrid(NamedTuple):
    model: Annotated[
        list[str] | None,
        text("toa, tdoa, rss or aoa. Repeat it, each with its own options, for a hybrid."),
    ]
    sigma: Annotated[list[str] | None, text(SIGMA)]
    known: Annotated[str | None, text("Axes on which the target's position is known, such as z.")]


class Visibility(NamedTuple):
    max_range: Annotated[
        str | None, text("The longest path that is heard, such as 25m; or a list, one a sensor.")
    ]
    min_in_view: Annotated[int | None, text("The sensors that a target must hear to be served.")]


class Reading(NamedTuple):
    columns: Annotated[
        str | None, text("The file's columns of x, y and z, by name or by number from 1.")
    ]
    unit: Annotated[
        str | None, text("The file's unit of length, if it names none. By default, metres.")
    ]
    key: Annotated[str | None, text("The key, sheet or variable that holds the sensors.")]
    delimiter: Annotated[str | None, text("The separator of a text file.")]
    where: Annotated[
        list[str] | None, text("Take only such rows. May be repeated.", "COLUMN=VALUE")
    ]


class Running(NamedTuple):
    device: Annotated[str | None, text("cpu, gpu, or one such as gpu:1.")]
    no_cache: Annotated[
        bool,
        Option(
            "--no-cache", envvar="JAX_UTMOST_NO_CACHE", help="Keep no compiled code between runs."
        ),
    ] = False


class Showing(NamedTuple):
    plot: Annotated[Path | None, text("Draw the result in this .png, .svg or .pdf file.", "FILE")]
    json: Annotated[bool, Option("--json", help="Print JSON, and nothing else.")] = False


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """A command as Typer wants it, with the fields of each group as parameters of their own."""
    flat, groups = [], {}
    for name, parameter in inspect.signature(command).parameters.items():
        group = parameter.annotation
        if not hasattr(group, "_fields"):
            flat.append(parameter)
            continue
        groups[name] = group
        flat += [
            parameter.replace(name=field, annotation=kind, default=group._field_defaults.get(field))
            for field, kind in inspect.get_annotations(group).items()
        ]

    @functools.wraps(command)
    def grouped(**values: object) -> None:
        made = {name: group(*map(values.pop, group._fields)) for name, group in groups.items()}
        command(**values, **made)

    vars(grouped)["__signature__"] = inspect.Signature(flat)
    grouped.__annotations__ = {each.name: each.annotation for each in flat}
    return grouped
