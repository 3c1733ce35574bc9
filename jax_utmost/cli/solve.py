"""`jax-utmost solve`."""

import contextlib
import contextvars
import functools
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jax_utmost.cli import options, shared
from jax_utmost.cli.options import text


def solve(
    file: Annotated[
        Path | None, Argument(help="A scenario in TOML, YAML or JSON. Options override its keys.")
    ] = None,
    *,
    model: Annotated[str | None, text("toa, tdoa, rss or aoa.")] = None,
    count: options.Count = None,
    sigma: Annotated[str | None, text(options.SIGMA)] = None,
    noise: options.Noise,
    ranges: Annotated[
        str | None, text("The distance to the target; or a list, one a sensor.")
    ] = None,
    criterion: options.Criterion = None,
    dim: Annotated[int | None, text("2, or 3 (the default).")] = None,
    starts: Annotated[
        int | None, text("Exactly this many starts, in place of the adaptive search.")
    ] = None,
    optima: Annotated[
        bool, Option("--optima", help="List the local optima that the starts reach.")
    ] = False,
    seed: options.Seed = None,
    no_certify: Annotated[bool, Option("--no-certify", help="Seek no proof.")] = False,
    method: Annotated[str | None, text("auto, or paper for its algorithms as printed.")] = None,
    rho: Annotated[float | None, text("The penalty of the paper's method.")] = None,
    dtype: Annotated[str | None, text("float64 (the default) or float32.")] = None,
    run: options.Running,
    show: options.Showing,
) -> None:
    """The best directions for sensors around one target, with a proof."""
    import jax_utmost as ju
    from jax_utmost.design.blocks import one_off
    from jax_utmost.files.scenario import ScenarioKeys
    from jax_utmost.files.schema import names_file
    from jax_utmost.files.text import reading
    from jax_utmost.text.designs import of_design

    shared.check_output(show.plot)
    shared.use_cache(not run.no_cache)
    arrays = shared.given(sigma=sigma, ranges=ranges, cov=noise.cov)
    overrides = shared.given(
        model=model,
        count=count,
        criterion=criterion,
        dim=dim,
        starts=starts,
        seed=seed,
        certify=False if no_certify else None,
        method=method,
        rho=rho,
        dtype=dtype,
        **noise._asdict(),
    )
    for name, given in arrays.items():
        overrides[name] = (
            str(Path(given).absolute())
            if names_file(given) or name == "cov"
            else shared.listed(given)
        )
    with reading(file) if file else contextlib.nullcontext():
        keys = ScenarioKeys.of(shared.overridden(file, overrides))
        arguments = keys.arguments(file.parent if file else Path())
    if show.plot and (arguments["model"].shape or getattr(arguments["ranges"], "ndim", 0) > 1):
        raise ValueError("--plot draws one scenario, and this is a batch: use sweep")
    context = contextvars.copy_context()
    context.run(one_off.set, True)
    design = context.run(
        ju.solve,
        **arguments,
        history=show.plot is not None,
        optima=optima,
        device=run.device,
        progress=True,
    )
    if show.json:
        shared.print_json(_document(design, keys.target))
    else:
        shared.print_tables(of_design(design, keys.target))
    if show.plot:
        panels = (ju.plot.placement, keys.dim), (ju.plot.paths, keys.dim), (ju.plot.convergence, 2)
        shared.draw(show.plot, [(functools.partial(panel, design), dim) for panel, dim in panels])


def _document(design: Any, target: list[float] | None) -> dict[str, Any]:
    import numpy as np

    from jax_utmost.search.status import Status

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
