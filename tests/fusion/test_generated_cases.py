"""Whole jobs, generated here, against dense algebra: covariates, mixing, biases and a logit."""

import dense_reference as dense
import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr
from scipy import special

import scalefuse as sf

CELL, COEFFICIENTS = 10e3, [-1.0, 0.3, 0.2]
COMPONENTS = [(0.3, 25e3, 4.0, [0.0, 0.0]), (0.5, 120e3, 9.0, [-1.0, 0.8])]
SOURCES = {  # pixel size; error variance, additive and multiplicative bias
    "stations": (0, 0.004, 0, 0),
    "coarse": (30e3, 0.03, 0, 0),
    "fine": (20e3, 0.02, -0.1, 0.15),
}


class Case:
    """Supports are sets of nodes, and the covariates lie on cells of the nodes' spacing."""

    def __init__(self, seed, cells, days, stations):
        self.random = random = np.random.default_rng(seed)
        self.side, self.days = cells * CELL, days
        self.lai = random.lognormal(0, 0.4, (cells, cells))
        self.rain = random.gamma(0.7, 2, (days + 1, cells, cells))
        self.data = {"stations": dense.stations(stations, days, self.side, seed)}
        for name, (size, *_) in list(SOURCES.items())[1:]:
            self.data[name] = dense.pixels(round(self.side / size), days, size, seed, gaps=0.5)
        self.sites = dense.stations(6, days + 1, self.side, seed + 1).drop(columns="value")
        self.map = dense.raster(np.ones((days + 1, cells // 6, cells // 6)), 6 * CELL)

    def moments(self, supports):
        nodes = np.vstack(supports)
        column, row = (nodes[:, :2] // CELL).astype(int).T
        lai, rain = self.lai[row, column], self.rain[nodes[:, 2].astype(int), row, column]
        trend = np.dot(COEFFICIENTS, [np.ones(len(lai)), np.log(lai), np.sqrt(rain)])
        weights = special.softmax([a + b * lai for *_, (a, b) in COMPONENTS], axis=0)

        def covariance(one, other):
            scaled = (dense.cdist(one / [r, r, t], other / [r, r, t]) for _, r, t, _ in COMPONENTS)
            parts = zip(COMPONENTS, weights, scaled, strict=True)
            return sum(c[0] * np.outer(w, w) * np.exp(-distance) for c, w, distance in parts)

        ends = np.cumsum([len(support) for support in supports])
        mean = np.array([part.mean() for part in np.split(trend, ends[:-1])])
        return mean, dense.support_covariance(supports, covariance)

    def solve(self):
        """Draw the observations from the model; the log-likelihood, and the targets' moments."""
        by_source = [
            dense.supports_of(self.data[name], max(round(size / CELL), 1))[0]
            for name, (size, *_) in SOURCES.items()
        ]
        counts = [len(supports) for supports in by_source]
        _, noise, offset, change = np.repeat(list(SOURCES.values()), counts, axis=0).T
        gain = 1 + change
        targets = dense.supports_of(self.sites)[0] + dense.supports_of(self.map, 6)[0]
        mean, covariance = self.moments([s for part in by_source for s in part] + targets)
        n = len(gain)
        factor = np.linalg.cholesky(np.outer(gain, gain) * covariance[:n, :n] + np.diag(noise))
        white = self.random.normal(size=n)
        values = special.expit(gain * mean[:n] + offset + factor @ white)
        for name, own in zip(SOURCES, np.split(values, np.cumsum(counts)[:-1]), strict=True):
            if name == "stations":
                self.data[name]["value"] = own
            else:
                self.data[name].values[self.data[name].notnull().values] = own
        cross = np.linalg.solve(factor, gain[:, None] * covariance[:n, n:])
        log_likelihood = (
            -np.log(factor.diagonal()).sum() - (white @ white + n * np.log(2 * np.pi)) / 2
        )
        return (
            log_likelihood,
            mean[n:] + white @ cross,
            np.sqrt(covariance.diagonal()[n:] - (cross**2).sum(0)),
        )

    def write(self, folder, **model):
        self.data["stations"].to_csv(folder / "stations.csv", index=False)
        self.sites.to_csv(folder / "sites.csv", index=False)
        rasters = {"lai": dense.raster(self.lai, CELL), "rain": dense.raster(self.rain, CELL)}
        for name, raster in (rasters | {n: self.data[n] for n in ("coarse", "fine")}).items():
            raster.to_netcdf(folder / f"{name}.nc")
        keys = ("error_variance", "additive_bias", "multiplicative_bias")
        job = {
            "variable": {"transform": "logit"},
            "domain": {"crs": "local", "step": "1 d", "node_spacing": f"{CELL} m"},
            "sources": {
                name: {"path": f"{name}.{'nc' if size else 'csv'}", "site_variance": 0}
                | dict(zip(keys, errors, strict=True))
                for name, (size, *errors) in SOURCES.items()
            },
            "covariates": {name: {"path": f"{name}.nc"} for name in rasters},
            "model": model
            | {"mean": ["log(lai)", "sqrt(rain)"], "coefficients": COEFFICIENTS, "mixing": ["lai"]}
            | {
                "covariance": [
                    {
                        "variance": v,
                        "range": f"{r} m",
                        "time_range": f"{t} d",
                        "mixing_coefficients": a,
                    }
                    for v, r, t, a in COMPONENTS
                ]
            },
            "targets": {
                "sites": {"path": "sites.csv"},
                "map": {
                    "resolution": f"{6 * CELL} m",
                    "bounds": [0, 0, self.side, self.side],
                    "end": self.sites.time.max().date(),
                },
            },
        }
        (folder / "job.toml").write_text(tomli_w.dumps(job))
        return folder / "job.toml"


def run(case, folder, **model):
    """The error of the log-likelihood, and those of the means and sds in exact sds."""
    log_likelihood, mean, sd = case.solve()
    fitted = sf.run(case.write(folder, **model), out=folder / "out")
    outputs = pd.read_csv(folder / "out/sites.csv"), xr.open_zarr(folder / "out/map.zarr")
    our_mean, our_sd = (
        np.concatenate([output[name].to_numpy().ravel() for output in outputs])
        for name in ("latent_mean", "latent_sd")
    )
    return fitted, fitted.log_likelihood - log_likelihood, (our_mean - mean) / sd, our_sd / sd - 1


@pytest.mark.parametrize("seed", [1, 2])
def test_with_all_neighbours_the_job_is_exact(seed, tmp_path):
    _, *errors = run(Case(seed, cells=12, days=3, stations=8), tmp_path, neighbors="all")
    assert max(np.abs(error).max() for error in errors) < 1e-6


def test_on_defaults_it_is_close(tmp_path):
    fitted, in_likelihood, in_mean, in_sd = run(Case(3, cells=12, days=14, stations=25), tmp_path)
    assert fitted.observations > 600 and abs(in_likelihood) / fitted.observations < 0.015
    assert np.sqrt(np.mean(in_mean**2)) < 0.15 and np.sqrt(np.mean(in_sd**2)) < 0.03
