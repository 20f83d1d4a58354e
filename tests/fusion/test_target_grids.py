"""A map like another grid lines up with it in xarray, which compares every bit."""

import numpy as np
import pytest
import xarray as xr

import scalefuse as sf


def raster(dtype):
    lat, lon = np.arange(48.95, 48.4, -0.1), np.arange(10.05, 10.7, 0.1)
    values = np.random.default_rng(0).normal(size=(len(lat), len(lon)))
    return xr.DataArray(values, {"lat": lat.astype(dtype), "lon": lon.astype(dtype)}, name="sm")


def fit(path):
    model = sf.Model(covariance=[sf.Covariance(variance=1, range="20 km")])
    return sf.fit({"sat": sf.Source(path=path, error_variance=0.1)}, model=model)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_map_carries_the_coordinates_of_the_file(dtype, tmp_path):
    given = raster(dtype)
    given.to_netcdf(tmp_path / "sat.nc")
    found = fit(tmp_path / "sat.nc").predict(sf.Target(like="sat"))
    assert (found.estimate - given).shape == given.shape


def test_a_loaded_model_takes_its_grid_from_a_covariate(tmp_path):
    given = raster("float64")
    fitted = fit(given)
    fitted.save(tmp_path)
    loaded = sf.load(tmp_path, covariates={"grid": given})
    with pytest.raises(sf.InputError, match="like='grid'"):
        loaded.predict(sf.Target(like="sat"))
    xr.testing.assert_allclose(
        loaded.predict(sf.Target(like="grid")), fitted.predict(sf.Target(like="sat"))
    )
