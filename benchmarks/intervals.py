"""How often the 95 % limits of `upscale` and `downscale` hold, on simulated fields."""

import argparse
import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from scalefuse.downscaling import covariate_downscale
from scalefuse.geostat import Variogram, simulate_grid
from scalefuse.transfer import block_mean
from scalefuse.upscaling import upscale

METHODS = ("mean", "lse", "lpe", "gslpe", "idwlpe", "block-kriging", "ckt", "filtered-kriging")
LOG_SD = 0.6
"""A skewed field is the exponential of a Gaussian one with this sd. Its skewness is 2.3."""
SIDE = 40
FOOTPRINTS = {
    "rough": Variogram(variance=0.5, range=SIDE / 20, nugget=0.5),
    "middling": Variogram(variance=0.9, range=SIDE / 4, nugget=0.1),
    "smooth": Variogram("matern", variance=1, range=SIDE / 8),
}
LANDSCAPES = {
    "rough": [Variogram(variance=1, range=3)],
    "middling": [Variogram(variance=1, range=20)],
    "smooth": [Variogram("matern", variance=1, range=12)],
    "two scales": [Variogram(variance=1, range=3), Variogram(variance=1, range=50)],
    "all scales": [Variogram("truncated-power", variance=1, range=100, exponent=0.4)],
}
"""Lengths are fine cells."""


def shaped(gaussian: np.ndarray, skewed: bool) -> np.ndarray:
    return np.exp(LOG_SD * gaussian) if skewed else gaussian


def upscale_coverage(
    model: Variogram, skewed: bool, sensors: int, layouts: int, methods: Sequence[str] = METHODS
) -> pd.Series:
    """By method, over random layouts of sensors that each see 100 independent fields."""
    random, times, covered = np.random.default_rng(sensors), pd.date_range("2020", periods=100), []
    for _ in range(layouts):
        fields = shaped(simulate_grid((SIDE, SIDE), 1, model, draws=100, seed=random), skewed)
        y, x = np.divmod(random.choice(SIDE**2, sensors, replace=False), SIDE)
        table = pd.DataFrame({"time": times}).merge(pd.DataFrame({"x": x, "y": y}), how="cross")
        table["value"] = fields[:, y, x].ravel()
        bounds = (-0.5, -0.5, SIDE - 0.5, SIDE - 0.5)
        found = upscale(table, bounds=bounds, method=list(methods), workers=1)
        truth = np.tile(fields.mean(axis=(1, 2)), len(methods))
        covered.append(((found.lower <= truth) & (truth <= found.upper)).to_numpy())
    return pd.Series(np.reshape(covered, (layouts, len(methods), -1)).mean(axis=(0, 2)), methods)


def landscape(name: str, skewed: bool, side: int, seed: int) -> xr.DataArray:
    random, parts = np.random.default_rng(seed), LANDSCAPES[name]
    field = sum(simulate_grid((side, side), 1, part, seed=random)[0] for part in parts)
    axis = np.arange(side) + 0.5
    return xr.DataArray(shaped(field / np.sqrt(len(parts)), skewed), {"y": axis, "x": axis})


def downscale_scores(truth: xr.DataArray, factor: int, seed: int = 0) -> dict[str, float]:
    """From the coarse means alone, and with the sd set by 50 fine points."""
    coarse, flat = block_mean(truth, factor).estimate, xr.zeros_like(truth).where(truth.notnull())
    cells = truth.rename("value").to_dataframe().dropna().reset_index()
    points = cells.sample(50, random_state=seed)[[*truth.dims, "value"]]
    alone, settled = (
        covariate_downscale(coarse, {"none": flat}, relation={"none": 0}, points=given)
        for given in (None, points)
    )
    error = abs(alone.estimate - truth)
    ratio = float(np.sqrt((error**2).mean() / (alone.sd**2).mean()))
    low, high = float(alone.sd_factor_low), float(alone.sd_factor_high)
    return {
        "coverage": 100 * float((error < 1.96 * alone.sd).sum() / error.count()),
        "sd/error": 1 / ratio,
        "within factors": 100.0 * (low <= ratio <= high),
        "warned": 100.0 * (high > 2 * low),
        "with points": 100 * float((error < 1.96 * settled.sd).sum() / error.count()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("upscale", "downscale"))
    parser.add_argument("--layouts", type=int, default=20)
    parser.add_argument("--maps", type=int, default=6)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.only != "downscale":
        rows = {
            (name, "skewed" if skewed else "Gaussian", sensors): upscale_coverage(
                model, skewed, sensors, options.layouts
            )
            for name, model in FOOTPRINTS.items()
            for skewed in (False, True)
            for sensors in (4, 6, 12, 30)
        }
        print("upscale: per cent within the limits, by field and number of sensors")
        print((100 * pd.DataFrame(rows).T).round(1).to_string(), flush=True)
    if options.only != "upscale":
        scores = {
            (name, "skewed" if skewed else "Gaussian", factor): pd.DataFrame(
                downscale_scores(landscape(name, skewed, max(16 * factor, 128), seed), factor, seed)
                for seed in range(options.maps)
            ).mean()
            for name in LANDSCAPES
            for skewed in (False, True)
            for factor in (4, 8, 16, 32)
        }
        print("downscale: per cent within 1.96 sd, by field and factor")
        print(pd.DataFrame(scores).T.round(2).to_string())


if __name__ == "__main__":
    main()
