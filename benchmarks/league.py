"""Real stations held out: the fusion on its defaults, beside the stations alone and plain methods.

Whole stations are held out, every fold is fitted anew, and the errors are pooled.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import scalefuse as sf
from benchmarks import results
from benchmarks.league_sets import SETS, Entry, Fold, load
from benchmarks.measuring import REFERENCE_DATA, require
from benchmarks.trees import boosted_trees
from benchmarks.two_stages import two_stages

_MOST_STATIONS, _NEAREST_OF_MORE = 2000, 64
_COLUMNS = (
    "Set", "Folds", "Values", "RMSE", "Stations alone", "Inverse distance", "Trees",
    "Over alone", "Over inverse distance", "Over trees", "Coverage %", "Negative %", "Seconds",
    "Peer",
)  # fmt: skip


def positions(rows: pd.DataFrame) -> np.ndarray:
    if "lon" not in rows:
        return rows[["x", "y"]].to_numpy()
    lon, lat = np.radians(rows[["lon", "lat"]].to_numpy()).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def inverse_distance(fold: Fold) -> np.ndarray:
    """The same time's training stations, weighted by 1 / distance^2; NaN if there is none.

    It shares no code with the product. Of more than 2,000 stations, the nearest 64 count.
    """
    training, wanted = (
        rows if "time" in rows else rows.assign(time=0) for rows in (fold.training, fold.held_out)
    )
    estimate, known_at = np.full(len(wanted), np.nan), dict(list(training.groupby("time")))
    for moment, rows in wanted.groupby("time"):
        if (known := known_at.get(moment)) is None:
            continue
        count = len(known) if len(known) <= _MOST_STATIONS else _NEAREST_OF_MORE
        distance, nearest = KDTree(positions(known)).query(positions(rows), range(1, count + 1))
        weights = np.maximum(distance, 1e-12) ** -2.0
        estimate[rows.index] = np.average(known["value"].to_numpy()[nearest], 1, weights)
    return estimate


def predict(entry: Entry, fold: Fold, *, alone: bool = False) -> pd.DataFrame:
    """`estimate`, `lower` and `upper` at the held-out rows, as a station there would read."""
    fitted = sf.fit(entry.sources(fold.training, alone=alone), **entry.settings)
    predicted = fitted.predict(fold.target)[["estimate", "lower", "upper"]].compute()
    return pd.DataFrame({name: values.to_numpy() for name, values in predicted.items()})


def play(
    entry: Entry, folds: int, *, with_alone: bool, with_trees: bool = False
) -> tuple[pd.DataFrame, float]:
    """Each method's estimates of the held-out rows, and the seconds that the fusion took."""
    parts, seconds = [], 0.0
    for number in range(folds):
        fold, began = entry.fold(number), time.perf_counter()
        rows = fold.held_out.join(predict(entry, fold))
        seconds += time.perf_counter() - began
        if with_alone and entry.grids:
            rows["alone"] = predict(entry, fold, alone=True)["estimate"]
        if with_trees:
            rows["trees"] = boosted_trees(entry, fold)
        if entry.whole_grid is not None:
            rows["two_stages"] = two_stages(fold.training, fold.held_out, entry.whole_grid)
        parts.append(rows.assign(fold=number, inverse_distance=inverse_distance(fold)))
    return pd.concat(parts, ignore_index=True), seconds


def scores(rows: pd.DataFrame) -> dict[str, float | None]:
    """Each method's RMSE, and the fusion's coverage."""
    methods = ("estimate", "alone", "inverse_distance", "trees", "two_stages")
    return {
        name: np.sqrt(np.mean((rows[name] - rows["value"]).to_numpy() ** 2))
        if name in rows
        else None
        for name in methods
    } | {"coverage": 100 * rows["value"].between(rows["lower"], rows["upper"]).mean()}


def table_row(name: str, entry: Entry, rows: pd.DataFrame, seconds: float) -> list[str]:
    fused, alone, plain, trees, staged, coverage = scores(rows).values()
    return [
        name,
        f"{rows['fold'].nunique()} of {entry.fold_count}",
        f"{len(rows):,}",
        *("" if rmse is None else f"{rmse:#.4g}" for rmse in (fused, alone, plain, trees)),
        *("" if rmse is None else f"{fused / rmse:.3f}" for rmse in (alone, plain, trees)),
        f"{coverage:.1f}",
        f"{100 * (rows['estimate'] < 0).mean():.1f}",
        f"{seconds:.0f}",
        entry.peer if staged is None else f"kriging in two stages {staged:#.4g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"of {', '.join(SETS)}; default all")
    parser.add_argument("--data", type=Path, default=REFERENCE_DATA / "data")
    parser.add_argument("--folds", type=int, help="play only the first so many folds of each set")
    parser.add_argument("--skip-alone", action="store_true", help="do not fit the stations alone")
    parser.add_argument("--save", type=Path, help="a folder for each set's predictions, as CSV")
    parser.add_argument("--verbose", action="store_true", help="show progress and warnings")
    arguments, record = results.parse(parser, "league", "sets", "skip_alone", "verbose")
    if unknown := [name for name in arguments.sets if name not in SETS]:
        parser.error(f"no set is called {unknown[0]!r}. Choose from {', '.join(SETS)}.")
    if arguments.folds is not None and arguments.folds < 1:
        parser.error("--folds must be 1 or more.")
    require(arguments.data, "the folder that holds league/, heaton/, delaware/ and hawaii/")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("scalefuse").setLevel("INFO" if arguments.verbose else "ERROR")
    print(f"| {' | '.join(_COLUMNS)} |\n|---|{'--:|' * (len(_COLUMNS) - 2)}---|")
    for name in arguments.sets or SETS:
        entry = load(name, arguments.data)
        folds = min(arguments.folds or entry.fold_count, entry.fold_count)
        rows, seconds = play(entry, folds, with_alone=not arguments.skip_alone, with_trees=True)
        reached = rows.dropna(subset="inverse_distance")  # all are scored on the same rows
        print(f"| {' | '.join(table_row(name, entry, reached, seconds))} |", flush=True)
        record(name, **scores(reached), seconds_a_fold=seconds / folds)
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
            rows.to_csv(arguments.save / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
