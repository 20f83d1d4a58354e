import json

import dense_reference as dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import scalefuse as sf
from scalefuse.fusion.predict import outputs
from scalefuse.job.api import simulate
from scalefuse.simulation.spectrum import random_waves

DRAWS = 1500


def assert_moments(draws, mean, covariance):
    """Within 4.5 standard errors everywhere, and without a common excess."""
    sd, count = np.sqrt(covariance.diagonal()), len(draws)
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(count)
    error = np.sqrt((np.outer(sd, sd) ** 2 + covariance**2) / count)
    assert np.abs((np.cov(draws.T) - covariance) / error).max() < 4.5
    assert np.mean(draws.var(axis=0) / sd**2) == pytest.approx(1, abs=0.06)


def posterior(covariance, design, values):
    n = len(values)
    precision = np.linalg.inv(covariance[:n, :n])
    weights = covariance[n:, :n] @ precision
    left = design[n:] - weights @ design[:n]
    spread = np.linalg.inv(design[:n].T @ precision @ design[:n])
    joint = covariance[n:, n:] - weights @ covariance[:n, n:] + left @ spread @ left.T
    return dense.universal_kriging(covariance, design, values)[1], joint


@pytest.mark.parametrize("smoothness", [0.3, 0.5, 2.5])
def test_waves_have_the_matern_covariance(smoothness):
    random, lags = (
        np.random.default_rng(0),
        np.vstack([np.eye(4), [[0.1, 0, 0.1, 0.1]], [[2, 1, 0, 1]]]),
    )
    sets = [random_waves(random, 512, smoothness, (0.1, 100)) for _ in range(400)]
    found = np.mean([a**2 / 2 @ np.cos(f @ lags.T) for f, _, a in sets], axis=0)
    assert found == pytest.approx(dense.matern(np.linalg.norm(lags, axis=1), smoothness), abs=0.015)


@pytest.mark.parametrize(("neighbors", "days"), [("all", 3), (16, 8)])
def test_grid_draws_have_the_dense_moments_across_chunks(neighbors, days, monkeypatch):
    monkeypatch.setattr(outputs, "_NODES_PER_TASK", 64)
    stations, pixels = dense.stations(days=days), dense.pixels(days=days)
    fitted = sf.fit(
        {
            "stations": sf.Source(
                path=stations, value="value", error_variance=0.04, site_variance=0.1
            ),
            "pixels": sf.Source(
                path=pixels, error_variance=0.09, site_variance=0, multiplicative_bias=0.3
            ),
        },
        domain=sf.Domain(crs="local", step="1 d", node_spacing="12.5 km"),
        model=sf.Model(
            neighbors=neighbors,
            covariance=[
                sf.Covariance(variance=0.7, range="30 km", time_range="4 d"),
                sf.Covariance(
                    kind="matern", smoothness=1.5, variance=0.3, range="50 km", time_range="inf"
                ),
            ],
        ),
    )
    start, end = (str((dense.START + pd.Timedelta(days=d)).date()) for d in (days - 1, days))
    target = sf.Target(resolution="25 km", bounds=(0, 0, 100e3, 75e3), start=start, end=end)
    result = simulate(fitted, target, draws=DRAWS, seed=1, thresholds=[0.2])
    assert result.draws.value.data.numblocks[-2:] != (1, 1)

    (points, first), (areas, second) = dense.supports_of(stations), dense.supports_of(pixels, 2)
    cells = [
        dense.square(x, y, day, 25e3, 2)
        for day in (days - 1, days)
        for y in result.draws.y.values
        for x in result.draws.x.values
    ]
    gain = np.repeat([1, 1.3, 1], [len(points), len(areas), len(cells)])
    covariance = np.outer(gain, gain) * dense.support_covariance(
        points + areas + cells,
        lambda a, b: (
            dense.node_covariance(a, b, 0.7, 30e3, 4)
            + dense.node_covariance(a, b, 0.3, 50e3, smoothness=1.5)
        ),
    )
    covariance += np.diag(np.repeat([0.04, 0.09, 0], [len(points), len(areas), len(cells)]))
    names = stations.station.to_numpy()
    covariance[: len(points), : len(points)] += 0.1 * np.equal.outer(names, names)
    mean, joint = posterior(covariance, gain[:, None], np.r_[first, second])
    predicted = fitted.predict(target).latent_mean.values.ravel()
    approximation = np.abs(predicted - mean) / np.sqrt(joint.diagonal())
    assert approximation.max() < (1e-6 if neighbors == "all" else 0.15)
    assert_moments(result.draws.value.values.reshape(DRAWS, -1).astype(float), predicted, joint)

    exact = special.ndtr((mean - 0.2) / np.sqrt(joint.diagonal()))
    assert result.exceedance.probability.values.ravel() == pytest.approx(exact, abs=0.04)
    average = np.kron(np.eye(2), np.full(12, 1 / 12))
    sd = np.sqrt((average @ joint @ average.T).diagonal())
    assert result.totals.sd.values == pytest.approx(sd, rel=0.08)
    assert result.totals.total_estimate.values / 7.5e9 == pytest.approx(average @ mean, abs=0.04)
    assert (result.totals.upper - result.totals.lower).values == pytest.approx(3.92 * sd, rel=0.1)


@pytest.mark.parametrize("plane", [True, False])
def test_table_draws_follow_mixing_anisotropy_the_sphere_and_a_sources_errors(plane):
    table = dense.stations(count=14, days=1).drop(columns="time")
    table["clay"] = np.linspace(-1, 1, 14)
    table.loc[13, ["x", "y"]] = table.loc[12, ["x", "y"]]
    if not plane:
        table = table.assign(lon=179.6 + table.pop("x") / 1e5, lat=50 + table.pop("y") / 1e5)
    shape = {"anisotropy": {"ratio": 4, "azimuth": 30}} if plane else {}
    components = [
        sf.Covariance(variance=1, range="20 km", mixing_coefficients=[0, 0], **shape),
        sf.Covariance(variance=2, range="90 km", mixing_coefficients=[0.3, 1.5]),
    ]
    fitted = sf.fit(
        {"probe": sf.Source(path=table[:8], value="value", error_variance=0.1, site_variance=0.2)},
        domain=sf.Domain(crs="local" if plane else None),
        model=sf.Model(mean=["clay"], mixing=["clay"], covariance=components, neighbors="all"),
    )
    result = simulate(fitted, sf.Target(path=table[6:], as_seen_by="probe"), draws=DRAWS)

    both = pd.concat([table[:8], table[6:]])
    nodes = np.c_[both[["x", "y"] if plane else ["lon", "lat"]], np.zeros(len(both))]
    nodes = turned = nodes if plane else dense.on_sphere(nodes)
    if plane:
        sine, cosine = np.sin(np.pi / 6), np.cos(np.pi / 6)
        turned = nodes @ np.array(
            [[sine / 2, cosine * 2, 0], [cosine / 2, -sine * 2, 0], [0, 0, 1]]
        )
    weight, names = special.expit(0.3 + 1.5 * both.clay.to_numpy()), both.station.to_numpy()
    covariance = np.outer(1 - weight, 1 - weight) * dense.node_covariance(turned, turned, 1, 20e3)
    covariance += np.outer(weight, weight) * dense.node_covariance(nodes, nodes, 2, 90e3)
    covariance += 0.2 * np.equal.outer(names, names) + 0.1 * np.eye(len(both))
    design = np.c_[np.ones(len(both)), both.clay]
    draws = result.draws.value.values.astype(float)
    assert_moments(draws, *posterior(covariance, design, table.value[:8].to_numpy()))


@pytest.fixture
def job(tmp_path):
    table = dense.stations(count=50)
    table.assign(value=special.expit(table.value), x=table.x + 4e5, y=table.y + 5e6).to_csv(
        tmp_path / "s.csv", index=False
    )
    (tmp_path / "job.toml").write_text("""
        variable = { transform = "logit" }
        domain = { crs = "EPSG:3857", step = "1 d" }
        sources.s = { path = "s.csv", value = "value", error_variance = 0.04, site_variance = 0 }
        model.neighbors = 16
        model.covariance = [{ variance = 1, range = "30 km", time_range = "4 d" }]
        targets.map = { resolution = "10 km", bounds = [4e5, 5e6, 5e5, 5.1e6] }
        targets.sites = { path = "s.csv" }
    """)
    return tmp_path / "job.toml"


def test_draws_depend_on_the_seed_alone(cli, job, tmp_path, monkeypatch):
    def draw(*options):
        assert (
            cli("simulate", job, "--out", tmp_path / "out", "--target", "map", *options).status == 0
        )
        return xr.open_zarr(tmp_path / "out/simulation/map/draws.zarr").value.values

    cli("fit", job, "--out", tmp_path / "out")
    first = draw("--draws", 6, "--workers", 1)
    assert first.shape == (6, 4, 10, 10)
    assert first.min() > 0 and first.max() < 1
    assert np.array_equal(draw("--draws", 6, "--workers", 2), first)
    assert np.abs(draw("--draws", 6, "--seed", 1) - first).mean() > 0.05
    monkeypatch.setattr(outputs, "_NODES_PER_TASK", 300)
    assert draw("--draws", 3) == pytest.approx(first[:3], abs=1e-5)


def test_basin_totals_weigh_cut_cells_by_their_true_area(cli, job, tmp_path):
    import pyproj
    import shapely

    box = shapely.box(4.1e5, 5.02e6, 4.25e5, 5.03e6)
    to_degrees = pyproj.Transformer.from_crs(3857, 4326, always_xy=True).transform
    outline = shapely.transform(box, to_degrees, interleaved=False)
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shape.__geo_interface__}
        for name, shape in {"=creek": outline, "far": shapely.box(50, 0, 51, 1)}.items()
    ]
    (tmp_path / "b.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    out = tmp_path / "out"
    cli("fit", job, "--out", out)
    options = ("--draws", 20, "--basins", tmp_path / "b.geojson", "--threshold", 0.5)
    assert cli("simulate", job, "--out", out, *options).status == 0
    totals = pd.read_csv(out / "simulation/map/totals.csv")
    creek, far = (totals[totals.name == name] for name in ("'=creek", "far"))
    draws = xr.open_zarr(out / "simulation/map/draws.zarr").value.values
    means = draws[:, :, 2, 1:3] @ [2 / 3, 1 / 3]
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0])
    assert creek.area_m2.values == pytest.approx(area, rel=0.003)
    assert creek.estimate.values == pytest.approx(means.mean(axis=0), abs=1e-4)
    assert creek.total_sd.values == pytest.approx(area * means.std(axis=0, ddof=1), rel=0.005)
    assert creek["probability_above_0.5"].values == pytest.approx((means > 0.5).mean(axis=0))
    assert far.estimate.isna().all()
    rows = pd.read_csv(out / "simulation/sites/rows.csv")
    assert rows["probability_above_0.5"].values == pytest.approx(
        special.ndtr(rows.latent_mean / rows.latent_sd)
    )

    for options, named in [
        (("--target", "mapp"), "Did you mean 'map'"),
        (("--threshold", 30), "logit"),
        (("--basins", tmp_path / "s.csv"), "polygons"),
        (("--draws", 10**10), "fewer draws"),
    ]:
        outcome = cli("simulate", job, "--out", out, *options)
        assert outcome.status == 2 and named in outcome.err
    assert pd.read_csv(out / "simulation/map/totals.csv").equals(totals)
