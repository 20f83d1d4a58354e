"""`scalefuse export`."""

from typing import Annotated

import typer

from scalefuse.errors import InputError


def export(
    path: Annotated[str, typer.Argument(metavar="MAP", help="A map that scalefuse wrote (Zarr).")],
    out: Annotated[
        str,
        typer.Option(
            metavar="FILE",
            help=".nc for netCDF; .tif for cloud-optimised GeoTIFF; .png for a picture.",
        ),
    ],
    value: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A variable; repeat for more.",
            show_default="all in netCDF, otherwise the estimate",
        ),
    ] = None,
    time: Annotated[
        str | None,
        typer.Option(
            metavar="DATE",
            help="Only this time, day, month or year; or last, as a picture has by default.",
        ),
    ] = None,
    boundaries: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="Borders or basins to draw on a picture, coast, or none; repeat for more.",
            show_default="coast, on a map of 200 km or more",
        ),
    ] = None,
) -> None:
    """Convert a map to netCDF, to a GeoTIFF with a band for each time, or to a picture."""
    from scalefuse.fusion.result.input_files import refuse_an_input
    from scalefuse.location import Location
    from scalefuse.targets.export import export_map

    refuse_an_input(Location.of(out), Location.of(path))
    if out.lower().endswith(".png"):
        from scalefuse.report.pictures import write_picture

        write_picture(Location.of(path), Location.of(out), value or [], time, boundaries or [])
    elif boundaries:
        raise InputError("--boundaries are drawn on a picture. End --out in .png, or remove them.")
    else:
        export_map(Location.of(path), Location.of(out), values=value or [], time=time)
