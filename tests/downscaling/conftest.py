from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from scalefuse.geostat import Variogram, simulate_grid
from scalefuse.transfer import block_mean


@pytest.fixture
def scene():
    """A simulated truth of 60 by 72 cells of 100 m, its covariates, and its means over 6 by 6."""
    coords = {"y": 4_300_000 + np.arange(5950.0, 0, -100), "x": 700_050 + np.arange(72.0) * 100}

    def field(seed, reach):
        values = simulate_grid((60, 72), 100, Variogram(variance=1, range=reach), seed=seed)[0]
        return xr.DataArray(values, coords, attrs={"crs": "EPSG:32614"})

    covariates = xr.Dataset({"a": field(1, 400), "b": field(2, 300)})
    linear = (10 + 2 * covariates.a - covariates.b).assign_attrs(crs="EPSG:32614")
    truth = (linear + field(3, 900)).assign_attrs(crs="EPSG:32614")
    coarse = block_mean(truth, 6).estimate.assign_attrs(crs="EPSG:32614", units="K")
    return SimpleNamespace(covariates=covariates, linear=linear, truth=truth, coarse=coarse)


@pytest.fixture
def small_tiles(monkeypatch):
    return lambda: monkeypatch.setattr("scalefuse.transfer.blocks._TILE_CELLS", 25**2)
