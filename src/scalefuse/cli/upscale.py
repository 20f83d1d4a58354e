"""`scalefuse upscale`."""

import tomllib
from typing import Annotated, Any

import typer

from scalefuse.cli import networks, reading
from scalefuse.cli.options import Crs, Scheduler, Workers
from scalefuse.cli.reading import text_option
from scalefuse.errors import InputError


def upscale(
    table: networks.NetworkTable,
    out: Annotated[str, text_option("CSV", "The series; - is standard output.")],
    value: reading.Value = None,
    bounds: Annotated[
        list[str] | None, text_option("X0,Y0,X1,Y1", "A rectangle; repeat for several.")
    ] = None,
    disc: Annotated[
        str | None, text_option("X,Y,RADIUS", 'A disc: "-98.7,30.3,200 m"; add ",cosmic-ray".')
    ] = None,
    grid: Annotated[
        str | None, text_option("NAME", "Every cell with a sensor, of a grid such as EASE2_M36.")
    ] = None,
    footprints: Annotated[
        str | None, text_option("FILE", "GeoJSON polygons, or a table of centres.")
    ] = None,
    support: Annotated[
        str | None, text_option("SIZE", 'Round those centres: "9 km" or {radius="200 m"}.')
    ] = None,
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
    """Upscale a sensor network to the mean over footprints, with its sd."""
    from scalefuse import upscaling

    compare = compare or reference is not None or method == "all"
    stem = out.removesuffix(".csv")
    scores = f"{stem}_scores.csv" if compare and out != "-" else None
    plot = plot or (f"{stem}.png" if scores else None)
    networks.check_outputs([out, scores], plot, [table, sites, footprints, reference])
    keys = reading.reading_keys(
        settings, value=value, keep_flagged=keep_flagged, crs=crs, sites=sites, depth=depth,
        date_order=date_order, decimal=decimal, time_zone=time_zone, time_units=time_units,
    )  # fmt: skip
    options: dict[str, Any] = {
        **keys,
        "bounds": [networks.parse_bounds(text) for text in bounds] if bounds else None,
        "disc": None if disc is None else [part.strip() for part in disc.split(",")],
        "grid": grid,
        "footprints": footprints,
        "support": None if support is None else _toml_value(support),
        "step": step,
        "buffer": buffer,
        "min_sensors": min_sensors,
        "error_sd": _precision(error_sd),
        "error_variance": _precision(error_variance),
        "class_column": class_column,
        "variogram": _variogram(variogram),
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
    networks.write_csv(series, out)
    if scores:
        networks.write_csv(comparison.scores, scores)
    if compare:
        networks.print_scores(comparison.scores.drop(columns="reason"), to_error=out == "-")
    if plot:
        from scalefuse.geostat.figures import save_figure
        from scalefuse.upscaling.plots import plot_series

        save_figure(comparison.plot() if compare else plot_series(series), plot)


def _pairs(texts: list[str], option: str) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"{option}: write {text!r} as NAME=VALUE.")
    return {key.strip(): rest.strip() for key, rest in (text.split("=", 1) for text in texts)}


def _toml_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option}: {text!r} is not a number. Write it like 0.01.") from None


def _precision(text: str | None) -> float | str | dict[str, float] | None:
    if text is None:
        return None
    if "=" in text:
        option = "the errors by class"
        return {key: _number(n, option) for key, n in _pairs(text.split(","), option).items()}
    try:
        return float(text)
    except ValueError:
        return text


def _variogram(text: str) -> Any:
    from scalefuse.geometry.units import parse_length
    from scalefuse.geostat.models import Variogram

    kind, *rest = (part.strip() for part in text.split(","))
    if not rest:
        return kind
    keys, needed = _pairs(rest, "--variogram"), {"variance", "range"}
    if not needed <= keys.keys() <= needed | {"nugget", "smoothness", "exponent"}:
        raise InputError(
            "--variogram: give variance and range, and at most nugget, smoothness and exponent."
        )
    length = parse_length(keys.pop("range"))
    return Variogram(kind, range=length, **{k: _number(n, "--variogram") for k, n in keys.items()})
