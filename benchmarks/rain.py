"""Rain at held-out gauges, on the defaults, beside its Gaussian twin.

The twin takes dry days as ordinary zeros, has no transform and judges no sensor. Seconds are CPU
time for the fits and the daily predictions.
"""

import argparse
import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import scalefuse as sf
from benchmarks import results
from benchmarks.league import inverse_distance
from benchmarks.league_sets import STATIONS, Entry, Fold, load
from benchmarks.measuring import REFERENCE_DATA, require

_SETS = ("valparaiso", "german-radar", "trentino-rain")
_LEVELS = (np.arange(100) + 0.5) / 100


def play(entry: Entry, fold: Fold, *, is_twin: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each held-out reading, and one for each whole month of them."""
    sources, variable = entry.sources(fold.training), entry.variable
    if is_twin:
        sources = {
            name: one.model_copy(update={"drop_wild": False}) for name, one in sources.items()
        }
        variable = sf.Variable("rain", units="mm", transform="identity", limits=(-np.inf, np.inf))
    began = time.process_time()
    fitted = sf.fit(sources, **replace(entry, variable=variable).settings)
    places = fold.held_out.drop(columns="value")
    found = fitted.predict(places, as_seen_by=STATIONS, quantiles=_LEVELS.tolist()).compute()
    seconds = time.process_time() - began
    quantiles = np.column_stack([found[f"quantile_{level:g}"] for level in _LEVELS])
    miss = fold.held_out[["value"]].to_numpy() - quantiles
    days = fold.held_out.assign(
        **{name: found[name].to_numpy() for name in ("estimate", "lower", "upper")},
        crps=2 * np.mean(miss * (_LEVELS - (miss < 0)), axis=1),
        plain=inverse_distance(fold),
        transform=fitted.transform,
        left_out=len(fitted.suspects) / len(places),
        seconds=seconds / len(places),
    )
    return days, _months(fitted, days) if "time" in days else days[:0].assign(of_days=0.0)


def _months(fitted: sf.FittedModel, days: pd.DataFrame) -> pd.DataFrame:
    starts = days.assign(time=days["time"].dt.to_period("M").dt.start_time)
    months = starts.groupby(["site", "lon", "lat", "time"], as_index=False).agg(
        value=("value", "sum"), of_days=("estimate", "sum"), days=("value", "size")
    )
    months = months[months["days"] == months["time"].dt.days_in_month]
    places = months[["site", "lon", "lat", "time"]]
    found = fitted.predict(places, as_seen_by=STATIONS, span="1 month").compute()
    return months.assign(
        **{name: found[name].to_numpy() for name in ("estimate", "lower", "upper")}
    )


def scores(days: pd.DataFrame, months: pd.DataFrame) -> dict[str, Any]:
    def coverage(rows: pd.DataFrame) -> float:
        return 100 * rows["value"].between(rows["lower"], rows["upper"]).mean()

    errors = days[["estimate", "plain"]].sub(days["value"], axis=0).dropna()
    rmse, plain = np.sqrt((errors**2).mean())
    found = {
        "transform": ", ".join(days["transform"].unique()),
        "rmse": rmse,
        "inverse_distance": plain,
        "crps": days["crps"].mean(),
        "wet_coverage": coverage(days[days["estimate"] >= 1]),
        "left_out": round(days["left_out"].sum()),
        "seconds": days["seconds"].sum(),
    }
    if len(months):
        found["months"], found["monthly_coverage"] = len(months), coverage(months)
        found["months_over_days"] = months["estimate"].sum() / months["of_days"].sum()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sets", nargs="*", metavar="SET", help=f"of {', '.join(_SETS)}; default all"
    )
    parser.add_argument("--data", type=Path, default=REFERENCE_DATA / "data")
    parser.add_argument("--folds", type=int, help="play only the first so many folds of each set")
    parser.add_argument("--skip-twin", action="store_true")
    arguments, record = results.parse(parser, "rain", "sets", "skip_twin")
    require(arguments.data, "the folder that holds league/")
    logging.getLogger("scalefuse").setLevel("ERROR")
    for name in arguments.sets or _SETS:
        entry = load(name, arguments.data)
        folds = [entry.fold(number) for number in range(entry.fold_count)][: arguments.folds]
        row = {}
        for prefix in ["", "twin_"][: 2 - arguments.skip_twin]:
            found = [play(entry, fold, is_twin=bool(prefix)) for fold in folds]
            own = scores(*map(pd.concat, zip(*found, strict=True)))
            row |= {prefix + score: value for score, value in own.items()}
        if not arguments.skip_twin:
            row["seconds_over_twin"] = row["seconds"] / row["twin_seconds"]
        print(f"{name}, {len(folds)} of {entry.fold_count} folds")
        print(pd.Series(row).to_string(float_format="{:.4g}".format), flush=True)
        record(name, **row)


if __name__ == "__main__":
    main()
