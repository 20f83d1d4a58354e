"""`scalefuse upscale`."""

from functools import partial
from typing import Annotated, Any

import typer

from scalefuse.cli import networks, outputs, reading
from scalefuse.cli.options import Crs, Scheduler, Workers
from scalefuse.cli.reading import text_option
from scalefuse.targets.files import format_of, write_frame, write_map


def upscale(
    table: networks.NetworkTable,
    out: Annotated[
        str,
        text_option("PATH", "The series: .csv, .parquet, .nc or -; on a grid also .zarr or .tif."),
    ],
    value: reading.Value = None,
    at: networks.At = None,
    at_crs: networks.AtCrs = None,
    resolution: networks.Resolution = None,
    bounds: Annotated[
        list[str] | None,
        text_option("X0,Y0,X1,Y1", "A rectangle (repeat for several), or a grid's edges."),
    ] = None,
    disc: Annotated[
        str | None, text_option("X,Y,RADIUS", 'A disc: "-98.7,30.3,200 m"; add ",cosmic-ray".')
    ] = None,
    grid: Annotated[str | None, text_option("NAME", "A named grid, as for --at.")] = None,
    footprints: Annotated[
        str | None, text_option("FILE", "Polygons or centres, as for --at.")
    ] = None,
    support: networks.Support = None,
    method: Annotated[
        str,
        typer.Option(
            help="mean, lse, block-kriging, lpe, gslpe, idwlpe, ckt, perturbed-kriging "
            "or filtered-kriging."
        ),
    ] = "block-kriging",
    compare: Annotated[
        bool, typer.Option("--compare", help="Run all methods; add OUT_scores.csv and OUT.png.")
    ] = False,
    reference: Annotated[
        str | None, text_option("FILE", "A series to score against; implies --compare.")
    ] = None,
    reference_value: Annotated[str | None, text_option("NAME", "Its column of values.")] = None,
    buffer: Annotated[
        str | None, text_option("LENGTH", 'Also use sensors this near the footprint: "5 km".')
    ] = None,
    min_sensors: Annotated[int, typer.Option(min=1, help="Fewer give no estimate.")] = 1,
    error_sd: Annotated[
        str | None, text_option("SD", "Sensors' error: a number, a column, or A=0.01,B=0.02.")
    ] = None,
    error_variance: Annotated[str | None, text_option("VARIANCE", "The same, squared.")] = None,
    class_column: Annotated[str | None, text_option("NAME", "The column with A and B.")] = None,
    variogram: Annotated[
        str, typer.Option(help='A kind to fit, or "exponential,variance=4e-4,range=5 km,nugget=0".')
    ] = "exponential",
    nodes: Annotated[int, typer.Option(help="Nodes along the footprint's longer side.")] = 20,
    as_printed: Annotated[
        bool, typer.Option("--as-printed", help="gslpe, idwlpe and ckt in Liu and Li's own form.")
    ] = False,
    draws: Annotated[
        int | None,
        typer.Option(min=1, help="Of perturbed-kriging.", show_default="5000; fewer if long"),
    ] = None,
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
    """Upscale a sensor network to the mean over footprints, with its sd and 95 % limits."""
    from scalefuse import upscaling

    compare = compare or reference is not None or method == "all"
    stem = out.rstrip("/").rpartition(".")[0] if format_of(out) else out
    scores = f"{stem}_scores.csv" if compare and out != "-" else None
    plot = plot or (f"{stem}.png" if scores else None)
    outputs.check_outputs([out, scores], plot, [table, sites, at, footprints, reference])
    keys = reading.reading_keys(
        settings, value=value, keep_flagged=keep_flagged, crs=crs, sites=sites, depth=depth,
        date_order=date_order, decimal=decimal, time_zone=time_zone, time_units=time_units,
    )  # fmt: skip
    options: dict[str, Any] = {
        **keys,
        "bounds": [networks.parse_bounds(text) for text in bounds] if bounds else None,
        "disc": None if disc is None else [part.strip() for part in disc.split(",")],
        "at": at,
        "at_crs": at_crs,
        "resolution": resolution,
        "grid": grid,
        "footprints": footprints,
        "support": networks.parse_support(support),
        "step": step,
        "buffer": buffer,
        "min_sensors": min_sensors,
        "error_sd": _precision(error_sd),
        "error_variance": _precision(error_variance),
        "class_column": class_column,
        "variogram": networks.parse_variogram(variogram),
        "nodes": nodes,
        "as_printed": as_printed,
        "draws": draws,
        "seed": seed,
        "workers": workers,
        "scheduler": scheduler,
    }
    if compare:
        comparison = upscaling.compare_methods(
            table, reference=reference, reference_value=reference_value, **options
        )
        series = comparison.series
    else:
        series = upscaling.upscale(table, method=method, **options)
    if "grid" in series.attrs and format_of(out) in ("zarr", "netcdf", "geotiff"):
        from scalefuse.upscaling.maps import write_maps

        write_map(partial(write_maps, series), out, ("estimate", "sd"))
    else:
        write_frame(series, out)
    if scores:
        write_frame(comparison.scores, scores)
    if compare:
        outputs.print_scores(comparison.scores.drop(columns="reason"), to_error=out == "-")
    if plot:
        from scalefuse.figures import save_figure
        from scalefuse.upscaling.plots import plot_series

        save_figure(comparison.plot() if compare else plot_series(series), plot)


def _precision(text: str | None) -> float | str | dict[str, float] | None:
    if text is None:
        return None
    if "=" in text:
        option = "the errors by class"
        return {
            key: networks.parse_number(n, option)
            for key, n in networks.parse_pairs(text.split(","), option).items()
        }
    try:
        return float(text)
    except ValueError:
        return text
