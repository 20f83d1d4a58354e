"""`scalefuse downscale`."""

from functools import partial
from typing import Annotated

import typer

from scalefuse.cli import networks, outputs, reading
from scalefuse.cli.options import Crs, Scheduler, Workers
from scalefuse.cli.reading import text_option
from scalefuse.errors import InputError
from scalefuse.targets.files import format_of, require_fitting, write_frame, write_map


def downscale(
    coarse: Annotated[str, typer.Argument(help="The coarse raster or gridded product.")],
    covariate: Annotated[
        list[str],
        typer.Option(metavar="FINE:NAME", help="A fine raster and its variable; repeat for more."),
    ],
    out: Annotated[
        str, typer.Option(metavar="PATH", help="A map (.zarr, .nc, .tif), or a table for sites.")
    ],
    value: Annotated[str | None, typer.Option(metavar="NAME", help="The coarse variable.")] = None,
    at: networks.At = None,
    at_crs: networks.AtCrs = None,
    resolution: networks.Resolution = None,
    bounds: networks.GridBounds = None,
    support: networks.Support = None,
    categorical: networks.Categorical = None,
    numeric: networks.Numeric = None,
    relation: Annotated[
        str, typer.Option(metavar="linear|auto", help="auto chooses curves by cross-validation.")
    ] = "linear",
    coefficient: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=NUMBER", help="A covariate's slope.", show_default="fitted"),
    ] = None,
    residual: Annotated[
        str, typer.Option(metavar="kriging|flat", help="How to spread what covariates leave.")
    ] = "kriging",
    points: Annotated[
        str | None, text_option("FILE[:NAME]", "Fine readings that set the size of the sd.")
    ] = None,
    variogram: Annotated[
        str | None, text_option("MODEL", 'Of the residual: "exponential,variance=4e-4,range=2 km".')
    ] = None,
    lower: Annotated[
        float | None,
        typer.Option("--min", help="Least fine value; by default the quantity's own floor."),
    ] = None,
    upper: Annotated[
        float | None, typer.Option("--max", help="Greatest fine value; by default its own ceiling.")
    ] = None,
    fill_gaps: Annotated[
        bool, typer.Option("--fill-gaps", help="Estimate cells that lack a covariate too.")
    ] = False,
    pool: Annotated[bool, typer.Option("--pool", help="Fit one relation for all times.")] = False,
    draws: Annotated[
        int | None, typer.Option(min=1, help="Write an ensemble of this size.")
    ] = None,
    coarse_sd: Annotated[
        float | None, typer.Option(min=0, help="Perturb each draw's coarse means with this sd.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="For the ensemble.")] = 0,
    step: Annotated[
        str | None,
        text_option("DURATION", "Average the coarse values over steps; a product's is a day."),
    ] = None,
    keep_flagged: reading.KeepFlagged = False,
    settings: reading.Keys = None,
    crs: Crs = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Make a fine map that follows covariates and keeps every coarse mean."""
    from scalefuse.downscaling import files
    from scalefuse.readers import SourceOptions
    from scalefuse.readers.base.detect import split_name

    outputs.check_outputs([out], None, [coarse, at, points, *covariate])
    if coefficient and relation != "linear":
        raise InputError("give --coefficient or --relation, not both.")
    path, name = split_name(points or "")
    options = {
        "relation": dict(map(_coefficient, coefficient)) if coefficient else relation,
        "categorical": categorical or (),
        "numeric": numeric or (),
        "residual": residual,
        "limits": (lower, upper),
        "fill_gaps": fill_gaps,
        "variogram": variogram and networks.parse_variogram(variogram),
        "points": SourceOptions(path=path, value=name) if points else None,
        "at": at,
        "at_crs": at_crs,
        "resolution": resolution,
        "bounds": bounds and networks.parse_bounds(bounds),
        "support": networks.parse_support(support),
    }
    keys = reading.reading_keys(settings, value=value, keep_flagged=keep_flagged)
    request = files.DownscaleRequest(
        coarse=coarse, reading=keys, covariates=covariate, options=options, step=step, pool=pool,
        draws=draws, coarse_sd=coarse_sd, seed=seed, crs=crs,
    )  # fmt: skip
    problem = files.open_problem(request)
    require_fitting(out, on_grid=problem.sites is None)
    with_sd = draws is None and problem.scene.lattice is not None
    with files.solved(problem, request, workers=workers, scheduler=scheduler) as (found, runner):
        if problem.sites is None:
            flat = format_of(out) not in ("zarr", None)
            write = partial(files.write_zarr, found, runner, with_sd=with_sd, flat=flat)
            write_map(write, out, ["estimate", "sd"][: 1 + with_sd])
        else:
            write_frame(files.site_table(found, with_sd=with_sd), out)


def _coefficient(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        return name.strip(), float(number)
    except ValueError:
        raise InputError(f"--coefficient {text}: write NAME=NUMBER, as in dem=-0.0065.") from None
