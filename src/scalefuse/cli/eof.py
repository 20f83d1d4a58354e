"""`scalefuse eof`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from scalefuse.cli import networks, outputs, reading
from scalefuse.cli.options import Crs, Scheduler, Workers
from scalefuse.cli.reading import text_option
from scalefuse.targets.files import require_fitting, write_frame, write_map


def eof(
    table: networks.NetworkTable,
    out: Annotated[
        str, text_option("PATH", "A table (.csv, .parquet, .nc or -), or maps (.zarr, .nc, .tif).")
    ],
    value: reading.Value = None,
    at: networks.At = None,
    at_crs: networks.AtCrs = None,
    resolution: networks.Resolution = None,
    bounds: networks.GridBounds = None,
    support: networks.Support = None,
    method: Annotated[str, typer.Option(help="idw, kriging or regression.")] = "idw",
    modes: Annotated[
        str | None, text_option("K", 'Patterns to keep, or "all"; by default two tests decide.')
    ] = None,
    covariate: Annotated[
        list[str] | None, text_option("NAME", "For regression: a column, or FILE:NAME; repeat.")
    ] = None,
    categorical: networks.Categorical = None,
    numeric: networks.Numeric = None,
    dem: Annotated[
        str | None, text_option("FILE[:NAME]", "Heights, for terrain covariates and the grid.")
    ] = None,
    latitude: Annotated[
        float | None, typer.Option(min=-90, max=90, help="For the sun on a DEM in local metres.")
    ] = None,
    neighbors: Annotated[
        int | None, typer.Option(min=1, help="Nearest sites to use.", show_default="5 for idw")
    ] = None,
    power: Annotated[float, typer.Option(min=0, help="Of the inverse distance.")] = 2.0,
    confidence: Annotated[float, typer.Option(help="Of the significance tests.")] = 0.95,
    min_sensors: Annotated[int, typer.Option(min=1, help="Fewer give no estimate.")] = 2,
    scores: Annotated[
        str | None, text_option("CSV", "Leave sites out; compare with direct interpolation.")
    ] = None,
    folds: Annotated[int, typer.Option(min=2, help="Groups of sites to leave out.")] = 10,
    scored_times: Annotated[int, typer.Option(min=1, help="Times to score, at most.")] = 100,
    seed: networks.Seed = 0,
    plot: networks.Plot = None,
    sites: reading.Sites = None,
    depth: reading.Depth = None,
    step: networks.Step = None,
    keep_flagged: reading.KeepFlagged = False,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    time_zone: reading.TimeZone = None,
    time_units: reading.TimeUnits = None,
    settings: reading.Keys = None,
    crs: Crs = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Interpolate a network's spatial patterns to sites, polygons or a grid, at every time."""
    from scalefuse.eof import fit_eof

    covariates = [_raster(text) or text for text in covariate or []]
    heights = None if dem is None else _raster(dem) or dem
    files = [getattr(raster, "path", None) for raster in (*covariates, heights)]
    outputs.check_outputs([out, scores], plot, [table, sites, at, *files])
    count: Any = int(modes) if modes and modes.isdecimal() else modes
    keys = reading.reading_keys(
        settings, value=value, keep_flagged=keep_flagged, crs=crs, sites=sites, depth=depth,
        date_order=date_order, decimal=decimal, time_zone=time_zone, time_units=time_units,
    )  # fmt: skip
    model = fit_eof(
        table,
        at=at,
        at_crs=at_crs,
        support=networks.parse_support(support),
        resolution=resolution,
        bounds=None if bounds is None else networks.parse_bounds(bounds),
        method=method,
        modes=count,
        covariates=covariates,
        categorical=categorical or (),
        numeric=numeric or (),
        dem=heights,
        latitude=latitude,
        neighbors=neighbors,
        power=power,
        confidence=confidence,
        min_sensors=min_sensors,
        step=step,
        **keys,
    )
    require_fitting(out, on_grid=model.on_grid)
    cluster: dict[str, Any] = {"workers": workers, "scheduler": scheduler}
    if scores:
        found = model.cross_validate(folds=folds, scored_times=scored_times, seed=seed, **cluster)
    if model.on_grid:
        write_map(lambda to: model.to_zarr(to.url, **cluster), out, ["estimate"])
    else:
        write_frame(model.predict(**cluster), out)
    if scores:
        write_frame(found, scores)
        outputs.print_scores(found, to_error="-" in (out, scores))
    if plot:
        from scalefuse.figures import save_figure

        save_figure(model.plot(), plot)


def _raster(text: str) -> Any:
    """FILE or FILE:NAME; None for what can only be the name of a column."""
    from scalefuse.readers import CovariateOptions
    from scalefuse.readers.base.detect import split_name

    path, name = split_name(text)
    is_raster = name or "/" in path or "\\" in path or Path(path).is_file() or ".zarr" in path
    return CovariateOptions(path=path, value=name) if is_raster else None
