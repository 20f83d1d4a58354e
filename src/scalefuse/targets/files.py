"""Write a method's result in the format that its name's suffix says."""

import re
import tempfile
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scalefuse.errors import InputError
from scalefuse.progress import log

if TYPE_CHECKING:
    from scalefuse.location import Location

_FORMATS = {
    ".csv": "csv", ".parquet": "parquet", ".pq": "parquet", ".zarr": "zarr", ".nc": "netcdf",
    ".nc4": "netcdf", ".tif": "geotiff", ".tiff": "geotiff",
}  # fmt: skip
_NOT_WRITTEN = (
    ".xls .xlsx .xlsm .ods .tsv .json .geojson .gpkg .shp .kml .h5 .hdf .hdf5 .grib .grb .asc .bil "
    ".img .gz .zip .bz2 .xz .feather .arrow .npy .npz .pkl .mat .rds .png .jpg .svg .pdf .html"
)


def format_of(out: str) -> str | None:
    """None for a name that says nothing: a table is then CSV, and a map Zarr."""
    suffix = Path(out.split("?")[0] if "://" in out else out).suffix.lower()
    if suffix in _NOT_WRITTEN.split():
        raise InputError(
            f"{suffix} files are not written. End the name in .csv, .parquet or .nc for a table, "
            "or in .zarr, .nc or .tif for a map."
        )
    return "csv" if out == "-" else _FORMATS.get(suffix)


def require_fitting(out: str, *, on_grid: bool) -> None:
    if on_grid and format_of(out) in ("csv", "parquet"):
        raise InputError(f"--out {out}: a grid is a map. End the name in .zarr, .nc or .tif.")
    if not on_grid and format_of(out) in ("zarr", "geotiff"):
        name = "Zarr" if format_of(out) == "zarr" else "GeoTIFF"
        raise InputError(f"{name} holds grids. Give a raster or a resolution, or write a CSV.")


def write_frame(frame: Any, out: str) -> None:
    """As CSV, Parquet or netCDF; - is standard output."""
    from scalefuse.location import Location
    from scalefuse.store.csv import csv_text, write_table

    require_fitting(out, on_grid=False)
    if out == "-":
        print(csv_text(frame), end="")
    elif format_of(out) in ("csv", None):
        write_table(frame, out)
    elif frame.columns.has_duplicates or not all(frame.columns):
        raise InputError(f"{out}: each column needs a name of its own. Rename them, or write CSV.")
    else:
        Location.of(out).write_bytes(_encoded(frame.reset_index(drop=True), format_of(out)))


def _encoded(frame: Any, kind: str | None) -> bytes:
    frame.attrs = {}
    texts = [name for name, column in frame.items() if column.dtype.kind not in "biufM"]
    frame[texts] = frame[texts].astype("str").fillna("").astype(object)
    if kind == "parquet":
        return bytes(frame.to_parquet(index=False))
    frame = frame.rename(columns=lambda name: re.sub(r"^\W|/|\s$", "_", name))
    is_series = "time" in frame and frame["time"].is_unique and frame["time"].notna().all()
    rows = (
        frame.set_index("time")
        if is_series
        else frame.rename_axis("_row" if "row" in frame else "row")
    )
    with tempfile.TemporaryDirectory() as scratch:
        rows.to_xarray().to_netcdf(path := Path(scratch) / "table.nc", engine="netcdf4")
        return path.read_bytes()


def write_map(write_zarr: Callable[["Location"], None], out: str, bands: Sequence[str]) -> None:
    """netCDF and GeoTIFF are made from a Zarr draft beside them, where all workers can write."""
    from scalefuse.location import Location
    from scalefuse.store.folder import locked_if_a_runs
    from scalefuse.targets.export import export_map

    require_fitting(out, on_grid=True)
    final = Location.of(out)
    if format_of(out) in ("zarr", None):
        with locked_if_a_runs(final):
            write_zarr(final)
        log.info("Wrote %s", final)
        return
    draft = Location.of(f"{final.url}.draft-{uuid.uuid4().hex[:8]}")
    try:
        write_zarr(draft)
        export_map(draft, final, values=bands if format_of(out) == "geotiff" else ())
    finally:
        draft.remove()
