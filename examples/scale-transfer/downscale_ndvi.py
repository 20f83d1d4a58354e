"""Coarsen a real NDVI map, downscale it again, and score the result against the original.

    python downscale_ndvi.py FOLDER [--factor 16] [--figure ndvi.png]

FOLDER holds ndvi_2021-07-08.tif, ndvi_2021-10-11.tif and kings_creek_elevation.tif from `maps/`
in https://github.com/soilwater/kings-creek-soil-moisture: Sentinel-2 NDVI and elevation at about
10 m on the Konza Prairie, Kansas. Credit: Patrignani, Parker and Cominelli (2022),
doi:10.3390/w14050759. Reading the maps needs `pip install rioxarray`.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import scalefuse as sf
from scalefuse.downscaling import covariate_downscale
from scalefuse.transfer import block_mean

FILES = {
    "july": "ndvi_2021-07-08.tif",
    "october": "ndvi_2021-10-11.tif",
    "elevation": "kings_creek_elevation.tif",
}


def read(path: Path) -> xr.DataArray:
    return xr.load_dataarray(path, engine="rasterio").squeeze("band", drop=True).astype(float)


def downscale_every_way(folder: Path, factor: int) -> tuple[xr.DataArray, dict[str, xr.Dataset]]:
    layers = {name: read(folder / file) for name, file in FILES.items()}
    maps = xr.Dataset({name: layers["july"].copy(data=a.values) for name, a in layers.items()})
    maps = maps.where(maps.to_dataarray().notnull().all("variable"))
    truth, terrain, both = maps["july"], maps[["elevation"]], maps[["elevation", "october"]]
    coarse = block_mean(truth, factor).estimate
    flat = coarse.reindex_like(truth, method="nearest")
    within = {
        dim: truth[dim].clip(coarse[dim].min(), coarse[dim].max()).values for dim in truth.dims
    }
    bilinear = flat.copy(data=coarse.interp(within).values).fillna(flat)
    cells = truth.reset_coords(drop=True).to_dataframe().dropna().reset_index()
    points = sf.Source(path=cells.sample(50, random_state=0), crs=truth.rio.crs.to_wkt())
    options = {"limits": (-1, 1)}
    return truth, {
        "flat cells": flat.to_dataset(),
        "bilinear": bilinear.to_dataset(),
        "kriging alone": covariate_downscale(coarse, terrain, relation={"elevation": 0}, **options),
        "elevation": covariate_downscale(coarse, terrain, **options),
        "elevation, October NDVI; flat": covariate_downscale(
            coarse, both, residual="flat", **options
        ),
        "elevation, October NDVI": covariate_downscale(coarse, both, **options),
        "the same, auto": covariate_downscale(coarse, both, relation="auto", **options),
        "the same, 50 points": covariate_downscale(coarse, both, points=points, **options),
    }


def score(truth: xr.DataArray, result: xr.Dataset, factor: int) -> dict[str, float]:
    error = truth.copy(data=result.estimate.values - truth.values)
    scores = {
        "RMSE": np.sqrt((error**2).mean()),
        "MAE": abs(error).mean(),
        "worst coarse miss": abs(block_mean(error, factor).estimate).max(),
    }
    if "sd" in result:
        scores["within 1.96 sd"] = (abs(error) < 1.96 * result.sd.values).sum() / error.count()
    return {name: float(value) for name, value in scores.items()}


def draw(maps: dict[str, xr.DataArray], path: Path) -> None:
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    plots = figure.subplots(1, len(maps))
    low, high = maps["original"].quantile([0.02, 0.98]).values
    for plot, (title, values) in zip(plots, maps.items(), strict=True):
        image = plot.imshow(values[128:320, 160:352], vmin=low, vmax=high, interpolation="nearest")
        plot.set_title(title, size=10)
        plot.set_axis_off()
    figure.colorbar(image, ax=plots, label="NDVI, 8 July 2021", shrink=0.85, extend="both")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--factor", type=int, default=16)
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args()
    truth, results = downscale_every_way(options.folder, options.factor)
    scores = {name: score(truth, result, options.factor) for name, result in results.items()}
    print(pd.DataFrame(scores).T.to_string(float_format="{:.3g}".format, na_rep=""))
    if options.figure:
        shown = ("flat cells", "bilinear", "elevation, October NDVI")
        draw(
            {**{name: results[name].estimate for name in shown}, "original": truth}, options.figure
        )


if __name__ == "__main__":
    main()
