"""`scalefuse downscale`."""

from typing import Annotated

import typer

from scalefuse.cli.options import Crs, Scheduler, Workers
from scalefuse.errors import InputError


def downscale(
    coarse: Annotated[str, typer.Argument(help="The coarse raster: netCDF, Zarr or GeoTIFF.")],
    covariate: Annotated[
        list[str],
        typer.Option(metavar="FINE:NAME", help="A fine raster and its variable; repeat for more."),
    ],
    out: Annotated[str, typer.Option(metavar="ZARR", help="The map to write.")],
    value: Annotated[str | None, typer.Option(metavar="NAME", help="The coarse variable.")] = None,
    coefficient: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=NUMBER", help="A covariate's slope.", show_default="fitted"),
    ] = None,
    residual: Annotated[
        str, typer.Option(metavar="kriging|flat", help="How to spread what covariates leave.")
    ] = "kriging",
    lower: Annotated[float | None, typer.Option("--min", help="Least fine value.")] = None,
    upper: Annotated[float | None, typer.Option("--max", help="Greatest fine value.")] = None,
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
    crs: Crs = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Make a fine map that follows covariates and keeps every coarse mean."""
    from scalefuse.downscaling.files import DownscaleRequest, downscale_files

    request = DownscaleRequest(
        coarse=coarse,
        value=value,
        covariates=covariate,
        out=out,
        coefficients=dict(map(_coefficient, coefficient)) if coefficient else None,
        residual=residual,
        limits=(lower, upper),
        fill_gaps=fill_gaps,
        pool=pool,
        draws=draws,
        coarse_sd=coarse_sd,
        seed=seed,
        crs=crs,
    )
    downscale_files(request, workers=workers, scheduler=scheduler)


def _coefficient(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        return name.strip(), float(number)
    except ValueError:
        raise InputError(f"--coefficient {text}: write NAME=NUMBER, as in dem=-0.0065.") from None
