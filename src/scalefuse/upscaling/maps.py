"""Series on the cells of a grid, written as maps."""

import numpy as np
import pandas as pd

from scalefuse.geometry.grid import Grid
from scalefuse.location import Location
from scalefuse.targets.maps import MapWriter, plain_chunks
from scalefuse.upscaling.methods import NUMBERS

_VALUES_PER_CHUNK = 2**20


def write_maps(series: pd.DataFrame, location: Location) -> None:
    """From what `upscale` returns for a grid. Cells without a sensor are NaN."""
    told = series.attrs["grid"]
    grid = Grid(told["crs"], np.array(told["x_edges"]), np.array(told["y_edges"]))
    names, times = series["footprint"].unique(), series["time"].unique()
    cells = np.array([name[1:].split("c") for name in names], int)
    owner = np.full(grid.shape, -1, np.int32)
    owner[*(cells - [told["first_row"], told["first_column"]]).T] = range(len(names))
    methods = series["method"].unique() if "method" in series else [""]
    tables = {}
    for column in (*NUMBERS, "sensors"):
        by_method = series[column].to_numpy(float).reshape(len(methods), len(names), len(times))
        for method, table in zip(methods, by_method, strict=True):
            # The first method has the plain names; the last row serves cells without a sensor.
            name = column if method == methods[0] else f"{column}_{method.replace('-', '_')}"
            tables[name] = np.vstack([table, np.full(len(times), np.nan)]).T
    dated = not times.isna().all()
    writer = MapWriter.create(
        location,
        grid,
        {name: {} for name in tables},
        leading={"time": times.to_numpy()} if dated else {},
        chunks=plain_chunks(grid, _VALUES_PER_CHUNK)[1 - dated :],
        attributes={"title": f"Upscaled sensors {methods[0]}".strip()},
    )
    for region in writer.regions():
        when, where = region[0] if dated else 0, owner[region[-2:]]
        writer.write(region, {name: table[when][..., where] for name, table in tables.items()})
    writer.finish()
