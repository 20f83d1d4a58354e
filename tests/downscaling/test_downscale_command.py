import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose

from scalefuse.downscaling import covariate_downscale
from scalefuse.readers.base.detect import split_name
from scalefuse.transfer import block_mean

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def save(array, path, name):
    array = array.drop_attrs().rio.write_crs(array.attrs.get("crs", "EPSG:4326")).rename(name)
    if path.suffix == ".tif":
        array.rio.to_raster(path)
    else:
        getattr(array.to_dataset(), "to_zarr" if path.suffix == ".zarr" else "to_netcdf")(path)
    return path


@pytest.fixture
def run(cli, scene, tmp_path):
    def run(*options, coarse=scene.coarse, kind="nc", covariates=scene.covariates, out="out.zarr"):
        arguments = ["downscale", save(coarse, tmp_path / f"coarse.{kind}", "t"), "--value", "t"]
        for name, array in covariates.items():
            arguments += ["--covariate", f"{save(array, tmp_path / f'{name}.{kind}', name)}:{name}"]
        return cli(*arguments, "--out", tmp_path / out, *options)

    return run


@pytest.mark.parametrize("kind", ["nc", "zarr", "tif"])
def test_every_format_gives_the_functions_map(run, scene, tmp_path, kind):
    result = run(kind=kind)
    assert (result.status, result.out) == (0, ""), result.err
    written, expected = (
        xr.open_zarr(tmp_path / "out.zarr"),
        covariate_downscale(scene.coarse, scene.covariates),
    )
    for name in ("estimate", "sd", "x", "y"):
        assert_allclose(written[name], expected[name], 1e-12)
    assert_allclose(list(written.attrs["coefficients"].values()), expected.coefficient)
    assert written.estimate.rio.crs.to_epsg() == 32614


def test_times_bounds_degrees_and_a_covariate_on_another_grid(run, scene, tmp_path, small_tiles):
    small_tiles()
    template = xr.DataArray(
        np.zeros((14, 16)),
        {"lat": 38.8 + np.arange(14) * 0.007, "lon": -96.71 + np.arange(16) * 0.007},
    )
    days = xr.DataArray([1, 0.9], {"time": pd.date_range("2024-05-01", periods=2)})
    means = block_mean((days * scene.truth.clip(6, 14)).assign_attrs(crs="EPSG:32614"), template)
    coarse = means.estimate.where(means.coverage > 0.3)
    wider = block_mean(scene.covariates.b, 2).estimate.assign_attrs(crs="EPSG:32614")
    result = run(
        "--min", 5, "--max", 14, coarse=coarse, covariates={"b": wider, "a": scene.covariates.a}
    )
    assert result.status == 0, result.err
    estimate = xr.open_zarr(tmp_path / "out.zarr").estimate
    assert estimate.shape == (2, 60, 72) and (estimate.time == days.time).all()
    assert estimate.min() >= 5 and estimate.max() == 14
    assert_allclose(block_mean(estimate, template).estimate.where(coarse.notnull()), coarse, 1e-11)
    assert (estimate[0] - scene.truth.clip(6, 14)).std() < 1


def test_the_fine_coordinates_come_back_bit_for_bit(run, scene, tmp_path):
    lat, lon = np.linspace(40.7, 40, 60), np.float32(np.arange(72) * 0.01 - 97.3)
    fine = xr.DataArray(scene.truth.values, {"lat": lat, "lon": lon})
    coarse = fine.coarsen(lat=6, lon=6).mean()
    assert run(coarse=coarse, covariates={"a": fine}).status == 0
    estimate = xr.open_zarr(tmp_path / "out.zarr").estimate
    assert (estimate.lat.values == lat).all() and (estimate.lon.values == lon).all()
    assert_allclose(estimate, fine, atol=0.01)


def test_an_ensemble_on_a_cluster(run, scene, tmp_path):
    from distributed import LocalCluster

    options = ("--draws", 3, "--seed", 4, "--coefficient", "a=2", "--coefficient", "b=-1")
    assert run(*options).status == 0
    draws = xr.open_zarr(tmp_path / "out.zarr").estimate.load()
    assert_allclose(draws.coarsen(x=6, y=6).mean(), [scene.coarse] * 3)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local) as cluster:
        assert run(*options, "--scheduler", cluster.scheduler_address).status == 0
    assert_allclose(xr.open_zarr(tmp_path / "out.zarr").estimate, draws, 1e-12)
    assert run(*options, "--coarse-sd", 0.5).status == 0
    drawn = xr.open_zarr(tmp_path / "out.zarr").estimate.coarsen(x=6, y=6).mean()
    assert_allclose(np.std(drawn.values - scene.coarse.values), 0.5, 0.15)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (("--max", 10), "lies outside the limits"),
        (("--coefficient", "a=1"), "no coefficient for 'b'"),
        (("--coefficient", "a=x"), "NAME=NUMBER"),
        (("--residual", "krigin"), "Did you mean 'kriging'"),
        (("--value", "q"), "'t'"),
        (("--covariate", "absent.nc:z"), "absent.nc"),
        (("--coarse-sd", 1), "--draws"),
    ],
)
def test_bad_input_exits_2_and_keeps_the_earlier_map(run, tmp_path, options, named):
    assert run().status == 0
    result = run(*options)
    assert result.status == 2 and named in result.err
    assert xr.open_zarr(tmp_path / "out.zarr").estimate.notnull().all()


def test_an_input_is_never_overwritten(run, tmp_path):
    assert run().status == 0
    assert run("--covariate", f"{tmp_path}/out.zarr:sd").status == 2
    assert run(out="a.nc").status == 2
    assert xr.open_dataset(tmp_path / "a.nc").a.notnull().all()


def test_colons_in_paths():
    assert split_name("dem.tif") == ("dem.tif", None)
    assert split_name(r"C:\maps\dem.nc:z") == (r"C:\maps\dem.nc", "z")
    assert split_name("http://localhost:80/dem.nc") == ("http://localhost:80/dem.nc", None)
    assert split_name("s3://maps/dem.nc:group/z") == ("s3://maps/dem.nc", "group/z")


def test_one_coarse_row_and_files_without_a_crs(cli, scene, tmp_path):
    fine = scene.covariates.a.drop_attrs()[:6]
    fine.to_netcdf(tmp_path / "fine.nc")
    (3 * fine).coarsen(x=6, y=6).mean().to_netcdf(tmp_path / "coarse.nc")
    paths = [tmp_path / "coarse.nc", "--covariate", tmp_path / "fine.nc"]
    assert cli("downscale", *paths, "--out", tmp_path / "out.zarr").status == 0
    assert_allclose(xr.open_zarr(tmp_path / "out.zarr").estimate, 3 * fine)


def test_the_ndvi_example_beats_flat_cells_and_bilinear(shared):
    example = runpy.run_path(
        Path(__file__).parents[2] / "examples/scale-transfer/downscale_ndvi.py"
    )
    truth, results = example["downscale_every_way"](shared / "data/kings-creek", 16)
    scores = {name: example["score"](truth, result, 16) for name, result in results.items()}
    plain = min(scores[name]["RMSE"] for name in ("flat cells", "bilinear"))
    assert scores["elevation, October NDVI"]["RMSE"] < 0.6 * plain
    assert scores["elevation"]["RMSE"] < scores["kriging alone"]["RMSE"] < plain
    assert scores["elevation"]["worst coarse miss"] < 1e-12
