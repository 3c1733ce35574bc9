"""`jax-utmost solve`."""

import contextlib
import contextvars
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jax_utmost.cli import layouts, models, options, shared
from jax_utmost.cli.options import text
from jax_utmost.common.types import Tree

if TYPE_CHECKING:
    from jax_utmost import Design


def solve(
    file: Annotated[
        Path | None, Argument(help="A scenario in TOML, YAML or JSON. Options override its keys.")
    ] = None,
    *,
    hybrid: options.Hybrid,
    count: options.Count = None,
    noise: options.Noise,
    ranges: Annotated[
        str | None, text("The distance to the target; or a list, one a sensor.")
    ] = None,
    limits: options.Limits,
    before: options.Prior,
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
    fused: options.Fused = None,
    show: options.Showing,
) -> None:
    """The best directions for sensors around one target, with a proof."""
    import jax_utmost as ju
    from jax_utmost.directions import summary
    from jax_utmost.directions.blocks import one_off
    from jax_utmost.directions.validation import check_problem
    from jax_utmost.files.formats.text import reading
    from jax_utmost.files.formats.trees import read_document
    from jax_utmost.files.settings.scenario import ScenarioKeys
    from jax_utmost.files.settings.schema import overridden

    shared.check_output(show.plot)
    shared.use_cache(not run.no_cache)
    overrides = shared.given(
        count=count,
        criterion=criterion,
        dim=dim,
        starts=starts,
        seed=seed,
        certify=False if no_certify else None,
        method=method,
        rho=rho,
        dtype=dtype,
        ranges=shared.array_key(ranges),
        **before.keys(),
        **layouts.known_from(hybrid),
        **{name: _ends(name, given) for name, given in limits._asdict().items()},
    )
    with reading(file) if file else contextlib.nullcontext():
        tree = read_document(file) if file else {}
        keys = ScenarioKeys.of(overridden(tree, overrides | _model_overrides(hybrid, noise)))
        arguments = keys.arguments(file.parent if file else Path())
    if show.plot:
        posed = {name: value for name, value in arguments.items() if name not in keys.search()}
        if check_problem(**posed).shape:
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
        fused=fused,
    )
    if show.json:
        shared.print_json(_document(design, keys.target))
    else:
        shared.print_tables(summary.tables(design, keys.target))
    if show.plot:
        panels = (ju.plot.placement, keys.dim), (ju.plot.paths, keys.dim), (ju.plot.convergence, 2)
        shared.draw(show.plot, [(functools.partial(panel, design), dim) for panel, dim in panels])


def _ends(name: str, given: str | None) -> list[object] | None:
    if given is None:
        return None
    ends = given.split(":" if ":" in given else ",")
    if len(ends) != 2:
        raise ValueError(f"--{name} must be two angles, such as 5deg:60deg, not {given!r}")
    return [shared.listed(end) for end in ends]


def _model_overrides(hybrid: options.Hybrid, noise: options.Noise) -> dict[str, object]:
    """Several models make a hybrid."""
    found = models.tables(hybrid, noise)
    return models.file_key(hybrid, noise) | ({"models": found} if found[1:] else found[0])


def _document(design: "Design", target: list[float] | None) -> dict[str, object]:
    import numpy as np

    from jax_utmost.directions.status import Status

    names = (
        "criterion value lower_bound gap proved iterations starts directions azimuths "
        "elevations crlb sigma rms gain witness witness_block"
    )
    document = shared.fields(design, names)
    document["status"] = np.array([str(each) for each in Status])[np.asarray(design.status, int)]
    document["positions"] = None if design.ranges is None else design.positions(target)
    document["causes"] = [
        {"scenario": index, "cause": cause} for index, cause in design.causes.items()
    ]
    if design.optima is not None:

        def plain(optima: Tree) -> Tree:
            return [each._asdict() if hasattr(each, "_asdict") else plain(each) for each in optima]

        document["optima"] = plain(design.optima)
    return document
