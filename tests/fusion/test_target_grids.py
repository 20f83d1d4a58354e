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


def test_a_loaded_model_knows_its_sources_grids_without_their_files(tmp_path):
    given = raster("float32")
    given.to_netcdf(tmp_path / "sat.nc")
    fitted = fit(tmp_path / "sat.nc")
    expected = fitted.predict(like="sat").compute()
    fitted.save(tmp_path / "first")
    (tmp_path / "sat.nc").unlink()
    sf.load(tmp_path / "first").save(tmp_path / "second")
    loaded = sf.load(tmp_path / "second", covariates={"grid": given})
    for like in ("sat", "grid", given):
        xr.testing.assert_allclose(loaded.predict(like=like), expected)
    assert (loaded.predict(like="sat").estimate - given).shape == given.shape


def test_a_model_that_was_saved_without_a_grid_asks_for_the_raster(tmp_path):
    raster("float64").to_netcdf(tmp_path / "sat.nc")
    fitted = fit(tmp_path / "sat.nc")
    (tmp_path / "sat.nc").unlink()
    fitted.save(tmp_path / "model")
    with pytest.raises(sf.InputError, match="Give the raster itself"):
        sf.load(tmp_path / "model").predict(like="sat")


def test_a_raster_gives_its_whole_grid_unless_bounds_cut_it(tmp_path):
    given = raster("float64")
    given.to_netcdf(tmp_path / "wide.nc")
    fitted = fit(given[:3, :3])
    for like in (given, given.to_dataset(), tmp_path / "wide.nc", str(tmp_path / "wide.nc")):
        for target in (like, sf.Target(like=like)):
            assert (fitted.predict(target).estimate - given).shape == given.shape
    assert fitted.predict(given, bounds=(10.0, 48.7, 10.2, 49.0)).estimate.shape == (3, 2)


def test_a_loaded_model_knows_the_grid_of_a_table_of_cells(tmp_path):
    cells = raster("float64").to_dataframe().reset_index()
    source = sf.Source(cells, support="EASE2_M36", error_variance=0.1)
    fitted = sf.fit({"sat": source}, covariance=sf.Covariance(variance=1, range="20 km"))
    fitted.save(tmp_path)
    expected, found = (model.predict(like="sat").estimate for model in (fitted, sf.load(tmp_path)))
    # Only the files say which cells were listed, so the loaded model may add a rim.
    assert all(
        0 <= more - size <= 2 for more, size in zip(found.shape, expected.shape, strict=True)
    )
    np.testing.assert_allclose(found.sel(x=expected.x, y=expected.y), expected)


def test_a_job_takes_the_grid_of_any_raster_and_follows_its_changes(tmp_path, cli):
    raster("float64").to_netcdf(tmp_path / "sat.nc")
    (job := tmp_path / "job.toml").write_text(
        'sources.sat = { path = "sat.nc", error_variance = 0.1 }\n'
        'model.covariance = [{ variance = 1, range = "20 km" }]\n'
        'targets.map.like = "maps.nc:height"'
    )
    missing = cli("run", job, "--out", tmp_path / "out")
    assert missing.status == 2 and "targets.map: like" in missing.err
    for shift in (0.03, 0.3):
        grid = raster("float64").assign_coords(lon=lambda given, by=shift: given.lon + by)
        xr.Dataset({"height": grid, "slope": grid}).to_netcdf(tmp_path / "maps.nc")
        assert cli("run", job, "--out", tmp_path / "out").status == 0
        expected = fit(tmp_path / "sat.nc").predict(like=grid).estimate
        xr.testing.assert_allclose(xr.open_zarr(tmp_path / "out/map.zarr").estimate, expected)
    assert "maps.nc:height" in (tmp_path / "out/report.html").read_text()
    refused = cli("export", tmp_path / "out/map.zarr", "--out", tmp_path / "maps.nc")
    assert refused.status == 2 and "is an input" in refused.err
    (tmp_path / "maps.nc").rename(tmp_path / "moved.nc")
    job.write_text(job.read_text().replace("maps.nc", "moved.nc"))
    assert "map.zarr is up to date" in cli("run", job, "--out", tmp_path / "out").err
