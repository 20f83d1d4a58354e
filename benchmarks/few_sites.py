"""Coverage with 20 sites and an estimated covariance, on simulated fields.

The field is exponential over a square of 100 km. The basins are its four quarters.
"""

import argparse
import logging
from functools import cache

import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

import scalefuse as sf
from benchmarks import results

_SIDE, _POINTS, _CELLS, _DRAWS = 1e5, 40, 8, 200
_RANGES, _ERROR_VARIANCES = (1e4, 2e4, 5e4), (0.02, 0.2)
_AXIS = (np.arange(_POINTS) + 0.5) * _SIDE / _POINTS
_PLACES = np.stack(np.meshgrid(_AXIS, _AXIS, indexing="ij"), axis=-1).reshape(-1, 2)


@cache
def _factor(metres: float) -> np.ndarray:
    return np.linalg.cholesky(np.exp(-cdist(_PLACES, _PLACES) / metres))


def trial(seed: int, sites: int) -> dict[str, float]:
    """The share of points and of basins whose interval holds the truth."""
    random = np.random.default_rng(seed)
    field = 10 + _factor(_RANGES[seed % 3]) @ random.normal(size=len(_PLACES))
    seen, wanted = np.split(random.permutation(len(field))[: sites + 100], [sites])
    table = pd.DataFrame(_PLACES, columns=["x", "y"])
    values = random.normal(field[seen], _ERROR_VARIANCES[seed % 2] ** 0.5)
    fitted = sf.fit(
        {"gauges": table.iloc[seen].assign(value=values)}, domain=sf.Domain(crs="local")
    )
    points = fitted.predict(sf.Target(path=table.iloc[wanted])).compute()
    half, halves = _SIDE / 2, (0, _SIDE / 2)
    basins = [shapely.box(x, y, x + half, y + half) for x in halves for y in halves]
    grid = sf.Target(resolution=f"{_SIDE / _CELLS} m", bounds=(0, 0, _SIDE, _SIDE))
    totals = sf.simulate(fitted, grid, draws=_DRAWS, seed=seed, basins=basins).totals
    truth = field.reshape(2, _POINTS // 2, 2, _POINTS // 2).mean(axis=(1, 3)).ravel() * half**2
    return {
        "range": _RANGES[seed % 3],
        "points": float(((points.lower <= field[wanted]) & (field[wanted] <= points.upper)).mean()),
        "totals": np.mean((totals["total_lower"] <= truth) & (truth <= totals["total_upper"])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=120)
    parser.add_argument("--sites", type=int, default=20)
    given, record = results.parse(parser, "few_sites", "fields")
    logging.disable(logging.WARNING)
    trials = pd.DataFrame(trial(seed, given.sites) for seed in range(given.fields))
    print(f"Truth inside the 95 % intervals, in %, over {given.fields} simulated fields")
    by_range = trials.set_index("range") * 100
    print(
        by_range.groupby("range").mean().round(1), by_range.agg(["mean", "sem"]).round(1), sep="\n"
    )
    record("coverage", fields=given.fields, **by_range.mean(), **by_range.sem().add_suffix("_se"))


if __name__ == "__main__":
    main()
