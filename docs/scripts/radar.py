"""The README's map: an hour of rain from gauges and radar, on the defaults."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import scalefuse as sf
from docs.scripts.drawing import SPREADS, VALUES, caption
from docs.scripts.jobs import Jobs

_CRS = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040"
_WEST, _SOUTH, _EAST, _NORTH = 20, -4400, 320, -4060
"""In km: where it rained."""


def _inputs(jobs: Jobs) -> tuple[pd.DataFrame, xr.DataArray]:
    """In metres."""
    folder = jobs.data_of("league/germany-radar-rain")
    gauges = pd.read_csv(folder / "gauges.csv", usecols=["station", "x", "y", "rain"])
    gauges = gauges[gauges.x.between(_WEST, _EAST) & gauges.y.between(_SOUTH, _NORTH)]
    radar = xr.load_dataset(folder / "radar_1h.nc").rain.reset_coords(drop=True)
    radar = radar.sel(x=slice(_WEST, _EAST), y=slice(_SOUTH, _NORTH))
    metres = {axis: radar[axis].to_numpy() * 1000 for axis in "xy"}
    return gauges.assign(x=gauges.x * 1000, y=gauges.y * 1000), radar.assign_coords(metres)


def _fused(jobs: Jobs, gauges: pd.DataFrame, radar: xr.DataArray) -> xr.Dataset:
    if not (kept := jobs.folder / "radar.nc").exists():
        sources = {
            "gauges": sf.Source(gauges, value="rain"),
            "radar": sf.Source(radar, additive_bias="estimate", multiplicative_bias="estimate"),
        }
        fitted = sf.fit(sources, name="rain", units="mm", crs=_CRS)
        fitted.predict(like="radar")[["estimate", "sd"]].to_netcdf(kept)
    return xr.load_dataset(kept)


def radar_rain(jobs: Jobs) -> Figure:
    gauges, radar = _inputs(jobs)
    fused = _fused(jobs, gauges, radar)
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    layout = [["gauges", "estimate", "sd"], ["radar", "estimate", "sd"]]
    axes = figure.subplot_mosaic(layout, width_ratios=(1, 2.1, 2.1), sharex=True, sharey=True)
    rain = {"cmap": VALUES, "norm": PowerNorm(0.5, 0, np.ceil(fused.estimate.quantile(0.999)))}
    axes["gauges"].scatter(gauges.x, gauges.y, 14, gauges.rain, edgecolors="0.3", lw=0.3, **rain)
    axes["radar"].pcolormesh(radar.x, radar.y, radar, **rain)
    for name, style in {"estimate": rain, "sd": {"cmap": SPREADS, "vmin": 0}}.items():
        mesh = axes[name].pcolormesh(fused.x, fused.y, fused[name], **style)
        extend = "max" if name == "estimate" else "neither"
        figure.colorbar(mesh, cax=axes[name].inset_axes((1.02, 0, 0.035, 1)), extend=extend)
    axes["sd"].plot(gauges.x, gauges.y, ".", color="black", markersize=1.5)
    titles = {
        "gauges": f"{len(gauges)} gauges",
        "radar": "radar, 1 km",
        "estimate": "Fused rain in one hour, mm",
        "sd": "Its standard deviation, mm, with the gauges",
    }
    west, south, east, north = 1000 * np.array([_WEST, _SOUTH, _EAST, _NORTH])
    for name, title in titles.items():
        axes[name].set(title=title, aspect=1, xticks=[], yticks=[])
        axes[name].set(xlim=(west, east), ylim=(south, north))
    caption(
        figure,
        f"Eastern Germany and western Czechia, {_EAST - _WEST} by {_NORTH - _SOUTH} km, "
        "on 23 August 2021. The inputs have the estimate's colours.\n"
        "Data: Deutscher Wetterdienst (gauges and RADOLAN RY), through OpenSenseAction/mergeplg.",
    )
    return figure
