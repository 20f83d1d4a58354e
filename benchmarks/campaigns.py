"""Small field campaigns cut from the league's real records: a few nearby stations on a few days.

A third of each campaign's stations are held out. The fit has only the others, without covariates.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import scalefuse as sf
from benchmarks import results
from benchmarks.league import inverse_distance, positions, predict
from benchmarks.league_sets import Entry, Fold, load
from benchmarks.measuring import REFERENCE_DATA, require

RECORDS = ("us-soil-moisture", "valparaiso", "croatia", "german-pm10", "atlanta-pm25", "delaware")


def campaign(entry: Entry, sites: int, days: int, seed: int) -> Fold:
    """Odd seeds take days in a row, and even ones days from all over the record."""
    random, rows = np.random.default_rng(seed), entry.stations
    rows = rows[rows.columns.intersection(["site", "time", "lon", "lat", "x", "y", "value"])]
    times = np.unique(rows["time"])
    first = random.integers(len(times) - days + 1)
    visits = times[first : first + days] if seed % 2 else random.choice(times, days, replace=False)
    rows = rows[rows["time"].isin(visits)]
    stations = rows.drop_duplicates("site")
    places = positions(stations)
    nearest = np.argsort(np.linalg.norm(places - random.choice(places), axis=1))[: sites * 3 // 2]
    names = random.permutation(stations["site"].to_numpy()[nearest])
    parts = np.split(names, [len(names) * 2 // 3])
    return Fold(*(rows[rows["site"].isin(part)].reset_index(drop=True) for part in parts))


def scores(entry: Entry, sites: int, days: int, seeds: range) -> dict[str, float]:
    """Pooled over the campaigns."""
    entry, parts = replace(entry, mean=[], covariates={}), []
    for seed in seeds:
        fold = campaign(entry, sites, days, seed)
        try:
            found = predict(entry, fold, alone=True)
        except sf.InputError:  # such as a week without rain
            continue
        parts.append(fold.held_out.join(found).assign(plain=inverse_distance(fold), seed=seed))
    rows = pd.concat(parts).dropna(subset="plain")
    squares = rows[["estimate", "plain"]].sub(rows["value"], axis=0) ** 2
    each = squares.groupby(rows["seed"]).mean()
    return {
        "campaigns": len(each),
        "over inverse distance": (squares["estimate"].mean() / squares["plain"].mean()) ** 0.5,
        "worst campaign": (each["estimate"] / each["plain"])[each["plain"] > 0].max() ** 0.5,
        "coverage %": 100 * rows["value"].between(rows["lower"], rows["upper"]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=REFERENCE_DATA / "data")
    parser.add_argument("--sites", type=int, default=20, help="to fit, if the set has so many")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--campaigns", type=int, default=25, help="from each set")
    parser.add_argument("--seed", type=int, default=100)
    given, record = results.parse(parser, "campaigns")
    require(given.data, "the folder that holds league/ and delaware/")
    logging.disable(logging.WARNING)
    design = given.sites, given.days, range(given.seed, given.seed + given.campaigns)
    table = {name: scores(load(name, given.data), *design) for name in RECORDS}
    print(pd.DataFrame(table).T.round(3).to_string())
    for name, row in table.items():
        record(name, **row)


if __name__ == "__main__":
    main()
