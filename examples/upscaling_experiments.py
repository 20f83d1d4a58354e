"""Liu and Li's (2017) accuracy, outlier and stability experiments, on simulated fields.

    python examples/upscaling_experiments.py [--seeds 8]

Sensors lie on a 9 x 9 grid without its centre. The field has mean 10 and the covariance
2 exp(-h / 10), plus a nugget of 1. The score is the mean absolute error against 10.
"""

import argparse

import numpy as np
import pandas as pd

from scalefuse.geostat import Variogram, simulate_field
from scalefuse.upscaling import upscale

POINTS = np.delete(np.indices((9, 9)).reshape(2, -1).T, 40, axis=0)
MODEL = Variogram("exponential", variance=2, range=10, nugget=1)
TRUTH, FIELDS = 10, 1000
METHODS = ["mean", "block-kriging", "lse", "lpe", "gslpe", "idwlpe"]
PAPER = pd.DataFrame(  # its Table 1
    {
        "paper, clean": [0.8738, 0.9998, 0.8727, 0.8718, 0.8670, 0.9127],
        "paper, outliers": [1.2384, 1.5837, 1.2066, 0.8779, 1.065, 0.9196],
    },
    index=METHODS,
)


def errors(
    values: np.ndarray, points: np.ndarray, methods: list[str], **options: object
) -> pd.Series:
    field, sensor = np.indices(values.shape).reshape(2, -1)
    time = pd.Timestamp("2000-01-01") + pd.to_timedelta(field, "h")
    x, y = points[sensor].T
    table = pd.DataFrame({"time": time, "x": x, "y": y, "value": values.ravel()})
    series = upscale(table, bounds=(-0.5, -0.5, 8.5, 8.5), method=methods, **options)
    return (series.estimate - TRUTH).abs().groupby(series.method, sort=False).mean()


def accuracy_and_outliers(seeds: int) -> pd.DataFrame:
    """Mean errors over the seeds. With outliers, 5 % of values are multiplied by 5 or by 0.2."""
    runs = []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        clean = simulate_field(POINTS, MODEL, draws=FIELDS, mean=TRUTH, seed=random)
        factors = random.choice([1, 5, 0.2], clean.shape, p=[0.95, 0.025, 0.025])
        run = {}
        for name, values in (("ours, clean", clean), ("ours, outliers", clean * factors)):
            printed = errors(values, POINTS, METHODS[-2:], as_printed=True, variogram=MODEL)
            run[name] = pd.concat(
                [errors(values, POINTS, METHODS), printed.add_suffix(" as printed")]
            )
        runs.append(pd.DataFrame(run))
    ours = sum(runs) / seeds
    table = ours.join(PAPER)
    for who in ("ours", "paper"):
        table[f"{who}, rise %"] = 100 * (table[f"{who}, outliers"] / table[f"{who}, clean"] - 1)
    return table[sorted(table.columns, key=lambda name: name.split()[1])]


def stability(counts: list[int], repeats: int = 10) -> pd.DataFrame:
    """Errors of random subsets of the sensors. Two give no variogram, so the true one is used."""
    random = np.random.default_rng(0)
    values = simulate_field(POINTS, MODEL, draws=FIELDS, mean=TRUTH, seed=random)
    rows = {}
    for count in counts:
        subsets = [random.choice(len(POINTS), count, replace=False) for _ in range(repeats)]
        found = [errors(values[:, s], POINTS[s], METHODS, variogram=MODEL) for s in subsets]
        rows[count] = sum(found) / repeats
    return pd.DataFrame(rows).T.rename_axis(index="sensors", columns=None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=8)
    print("Simulated data: mean absolute error against the mean of 10\n")
    print(accuracy_and_outliers(parser.parse_args().seeds).round(3).to_string(na_rep=""))
    print("\nBy number of sensors (the paper: steep below 10, settled above 20)\n")
    print(stability([2, 3, 5, 10, 20, 40, 80]).round(3).to_string())


if __name__ == "__main__":
    main()
