"""Accuracy and interval coverage against simulated truth, with every parameter estimated.

    python -m benchmarks.calibration [--seeds N]

Each seed is a new simulated region of 360 by 288 km: 30 stations and two satellites for ten days,
and three more days to forecast. The truth is made of continuous averages, not of the model's nodes.
"""

import argparse
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

import scalefuse as sf
from benchmarks import results
from scalefuse.fusion.model.transforms import TRANSFORMS, summarise
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.geometry.footprints import Footprints
from scalefuse.simulation.region import CRS, INSTRUMENTS, MEAN, Region
from scalefuse.targets.batches import Batch
from scalefuse.validation.baselines import nearest_pixel

OBSERVED_DAYS, FORECAST_DAYS, STATIONS, PLACES = 10, 3, 30, 80
LOGIT = TRANSFORMS["logit"]


def fit(region: Region, data: dict) -> sf.FittedModel:
    keys = {
        "stations": {},
        "satellite_a": {"site_variance": 0},
        "satellite_b": {
            "site_variance": 0,
            "additive_bias": "estimate",
            "multiplicative_bias": "estimate",
        },
    }
    rasters = region.covariate_rasters()
    return sf.fit(
        {name: sf.Source(path=data[name], value="soil_moisture", **keys[name]) for name in data},
        variable=sf.Variable(transform="logit"),
        domain=sf.Domain(crs=CRS, step="1 d"),
        covariates={name: sf.Covariate(path=rasters, value=name) for name in region.covariates},
        model=sf.Model(mean=list(MEAN), mixing=["elevation"], covariance=[sf.Covariance()] * 2),
    )


def truths(region: Region) -> Iterator[tuple[str, Footprints, np.ndarray]]:
    """Random places of each support, and their true values by day."""
    sites = region.sites(PLACES, "P")
    yield "point", Footprints.of("point", sites["x"], sites["y"], CRS), region.truth_at(sites)
    for km in (3, 25, 36):
        grid = region.pixels(km * 1e3)
        cells = region.random.permutation(np.prod(grid.shape))[:PLACES]
        truth = region.truth_on(grid).reshape(region.days, -1)[:, cells]
        yield f"{km} km", grid.footprints().take(cells), truth


def trial(seed: int) -> pd.DataFrame:
    """A row per true value: whether its interval holds it, and each method's error."""
    region = Region(seed, size=(360e3, 288e3), days=OBSERVED_DAYS + FORECAST_DAYS)
    data = region.observe(STATIONS, OBSERVED_DAYS)
    fused, alone = fit(region, data), fit(region, {"stations": data["stations"]})
    fusion, stations, parts = Predictor.of(fused), Predictor.of(alone), []
    for support, places, latent in truths(region):
        day, place = np.indices(latent.shape).reshape(2, -1)
        times = region.times.to_numpy("M8[ns]")[day]
        batch = Batch(places, place, times, None, {}, None, None)
        truth = LOGIT.from_latent(latent.ravel())
        rows = fusion.nodes(batch)[0].rows
        predicted, own = (
            summarise(*each.latent(each.nodes(batch)[0].rows, Counter())[:2], LOGIT)
            for each in (fusion, stations)
        )
        trend = fused.trend.mean(rows, fusion.kriging.parameters)
        estimates = {
            "fusion": predicted["estimate"],
            "stations alone": own["estimate"],
            "mean alone": LOGIT.from_latent(trend),
        }
        for number, name in list(enumerate(INSTRUMENTS))[1:]:
            estimates[name] = nearest_pixel(rows, fused.store, number, 1.0)
        seen = pd.DataFrame(estimates["satellite_a"].reshape(latent.shape)).ffill().to_numpy()
        estimates["persistence"] = np.where(day < OBSERVED_DAYS, np.nan, seen.ravel())
        described = {
            "support": support,
            "period": np.where(day < OBSERVED_DAYS, "observed", "forecast"),
            "covered": (predicted["lower"] <= truth) & (truth <= predicted["upper"]),
        }
        parts.append(pd.DataFrame(described | {name: e - truth for name, e in estimates.items()}))
    return pd.concat(parts).assign(seed=seed)


def summary(trials: pd.DataFrame) -> pd.DataFrame:
    """Coverage, its standard error over seeds, and each baseline's RMSE over the fusion's."""
    rows = []
    for (period, support), own in trials.groupby(["period", "support"], sort=False):
        by_seed = 100 * own.groupby("seed")["covered"].mean()
        row = {
            "period": period,
            "support": support,
            "coverage": by_seed.mean(),
            "se": by_seed.sem(),
        }
        row["rmse"] = (own["fusion"] ** 2).mean() ** 0.5
        for name in own.columns.drop(["support", "period", "covered", "seed", "fusion"]):
            pairs = own[[name, "fusion"]].dropna() ** 2
            row[name] = (pairs[name].mean() / pairs["fusion"].mean()) ** 0.5
        rows.append(row)
    return pd.DataFrame(rows).sort_values("period", ascending=False, kind="stable")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=30)
    arguments, record = results.parse(parser, "calibration")
    seeds = arguments.seeds
    table = summary(pd.concat(map(trial, range(seeds))))
    print(f"Simulated truth, {seeds} seeds. Coverage in %; baselines as RMSE over the fusion's.")
    print(table.to_string(index=False, float_format="{:.3g}".format, na_rep=""))
    for row in table.to_dict("records"):
        record(f"{row.pop('period')}, {row.pop('support')}", **row)


if __name__ == "__main__":
    main()
