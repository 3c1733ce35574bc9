"""`jax-utmost solve`."""

import contextlib
import functools
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jax_utmost.cli import shared


def solve(
    file: Annotated[
        Path | None, Argument(help="A scenario in TOML, YAML or JSON. Options override its keys.")
    ] = None,
    model: Annotated[str | None, Option(help="toa, tdoa, rss or aoa.")] = None,
    count: Annotated[int | None, Option(help="The number of sensors.")] = None,
    sigma: Annotated[
        str | None,
        Option(help="The noise, such as 0.1, 10cm, 0.3ns, 2deg or 4dB; or a list, one a sensor."),
    ] = None,
    speed: shared.Speed = None,
    cov: shared.Cov = None,
    correlation: shared.Correlation = None,
    ranges: Annotated[
        str | None, Option(help="The distance to the target; or a list, one a sensor.")
    ] = None,
    path_loss: shared.PathLoss = None,
    criterion: shared.Criterion = None,
    dim: Annotated[int | None, Option(help="2, or 3 (the default).")] = None,
    starts: Annotated[
        int | None, Option(help="Exactly this many starts, in place of the adaptive search.")
    ] = None,
    optima: Annotated[
        bool, Option("--optima", help="List the local optima that the starts reach.")
    ] = False,
    seed: shared.Seed = None,
    no_certify: Annotated[bool, Option("--no-certify", help="Seek no proof.")] = False,
    method: Annotated[
        str | None, Option(help="auto, or paper for its algorithms as printed.")
    ] = None,
    rho: Annotated[float | None, Option(help="The penalty of the paper's method.")] = None,
    dtype: Annotated[str | None, Option(help="float64 (the default) or float32.")] = None,
    decimal: shared.Decimal = None,
    device: shared.Device = None,
    json: shared.Json = False,
    plot: shared.Plot = None,
    no_cache: shared.NoCache = False,
) -> None:
    """The best directions for sensors around one target, with a proof."""
    import jax_utmost as ju
    from jax_utmost.files.scenario import ScenarioKeys
    from jax_utmost.files.schema import names_file
    from jax_utmost.files.text import reading

    shared.check_output(plot)
    shared.use_cache(not no_cache)
    arrays = shared.given(sigma=sigma, ranges=ranges, cov=cov)
    overrides = shared.given(
        model=model,
        count=count,
        speed=speed,
        correlation=correlation,
        path_loss=path_loss,
        criterion=criterion,
        dim=dim,
        starts=starts,
        seed=seed,
        certify=False if no_certify else None,
        method=method,
        rho=rho,
        dtype=dtype,
        decimal=decimal,
    )
    for name, text in arrays.items():
        overrides[name] = (
            str(Path(text).absolute()) if names_file(text) or name == "cov" else shared.listed(text)
        )
    with reading(file) if file else contextlib.nullcontext():
        keys = ScenarioKeys.of(shared.overridden(file, overrides))
        arguments = keys.arguments(file.parent if file else Path())
    if plot and (arguments["model"]._shape or getattr(arguments["ranges"], "ndim", 0) > 1):
        raise ValueError("--plot draws one scenario, and this is a batch: use sweep")
    design = ju.solve(
        **arguments, history=plot is not None, optima=optima, device=device, progress=True
    )
    if json:
        shared.print_json(_document(design, keys.target))
    else:
        shared.print_tables(design._tables(keys.target))
    if plot:
        panels = (ju.plot.placement, keys.dim), (ju.plot.paths, keys.dim), (ju.plot.convergence, 2)
        shared.draw(plot, [(functools.partial(panel, design), dim) for panel, dim in panels])


def _document(design: Any, target: list[float] | None) -> dict[str, Any]:
    import numpy as np

    from jax_utmost.status import Status

    names = (
        "criterion value lower_bound gap proved iterations starts directions azimuths "
        "elevations crlb sigma rms gain witness"
    )
    document = shared.fields(design, names)
    document["status"] = np.array([str(each) for each in Status])[np.asarray(design.status, int)]
    document["positions"] = None if design.ranges is None else design.positions(target)
    document["causes"] = [
        {"scenario": index, "cause": cause} for index, cause in design.causes.items()
    ]
    if design.optima is not None:

        def plain(optima: Any) -> Any:
            return [each._asdict() if hasattr(each, "_asdict") else plain(each) for each in optima]

        document["optima"] = plain(design.optima)
    return document
