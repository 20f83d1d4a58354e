"""KL divergence from the exact model against the number of neighbours, for every ordering.

The settings are those of supplement S2 of Kathuria, Mohanty and Katzfuss: two sets of pixels and
some points in the unit square, or the unit cube, under a Matern covariance. All are simulated.
"""

import argparse
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import scalefuse as sf
from scalefuse.cluster.runner import Runner, thread_runner
from scalefuse.fusion.factor.partition_sums import sum_partition
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.exact import sum_exactly
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.spec import Ordering
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.ordering import choose_ordering, rank_observations
from scalefuse.fusion.neighbors.partition import Plan, build_partition
from scalefuse.fusion.neighbors.planning import measure_pitches, plan_neighbors

ORDERINGS = get_args(Ordering)[1:]
NEIGHBORS = (5, 10, 20, 40, 60, 100, 180)
SPACE_ONLY = "separate-maxmin, nearest in space"
_SIDE, _DAYS = 1000.0, 10
# Dimensions and points per time step: pixels per side, times, node spacing.
LAYOUTS = {
    (2, 200): ((34, 52), 1, "10 m"),
    (2, 1000): ((34, 52), 1, "10 m"),
    (3, 20): ((11, 16), 11, "30 m"),
    (3, 100): ((11, 16), 11, "30 m"),
}
EVERY_SETTING = list(product((0.2, 0.4, 0.6), (0.5, 1.0, 1.5), (0.05, 0.2)))
THREE_SETTINGS = [(0.2, 1.5, 0.05), (0.4, 0.5, 0.05), (0.6, 1.0, 0.2)]
_COLOURS = {
    "maxmin": "#0072B2",
    "random": "#009E73",
    "coordinate": "#D55E00",
    "middleout": "#CC79A7",
    "": "#E69F00",  # time
}


def lay_out(dimensions: int, points: int, folder: str) -> sf.FittedModel:
    """The values do not matter, so they are 0. The kind does: only a Matern heeds smoothness."""
    sides, times, spacing = LAYOUTS[dimensions, points]
    days = pd.date_range("2020-01-01", periods=times)
    sites = pd.DataFrame(
        np.random.default_rng(0).uniform(0, _SIDE, (points, 2)), columns=["x", "y"]
    )
    data = {"points": pd.DataFrame({"time": days}).merge(sites, how="cross").assign(value=0.0)}
    for side in sides:
        centres = (np.arange(side) + 0.5) * _SIDE / side
        data[f"pixels{side}"] = xr.DataArray(
            np.zeros((times, side, side)), {"time": days, "y": centres, "x": centres}, name="value"
        )
    sources = {
        name: sf.Source(path=one, value="value", error_variance=1, site_variance=0)
        for name, one in data.items()
    }
    covariance = sf.Covariance(
        "matern", variance=1, range=f"{_SIDE} m", time_range=f"{_DAYS} d", smoothness=1
    )
    return sf.fit(
        sources,
        domain=sf.Domain(crs="local", node_spacing=spacing),
        model=sf.Model(covariance=[covariance]),
        store=folder,
    )


def request_for(
    fitted: sf.FittedModel, length: float, smoothness: float, error: float
) -> SumsRequest:
    components = np.array([[1, length * _SIDE, length * _DAYS, 0, 0, smoothness]])
    sources = fitted.parameters.sources.copy()
    sources[:, p.ERROR_VARIANCE] = 0, error, error
    return SumsRequest(
        replace(fitted.parameters, components=components, sources=sources), fitted.trend, None
    )


def divergences(
    fitted: sf.FittedModel, settings: list[tuple[float, float, float]], runner: Runner
) -> pd.DataFrame:
    """With true conditionals, the divergence is half the excess of the summed log variances."""
    store, requests = fitted.store, [request_for(fitted, *setting) for setting in settings]
    exact = np.array(
        runner.map(lambda request: sum_exactly(store.read_all(), request).log_variances, requests)
    )
    scaled = Metric(_SIDE / _DAYS)
    methods = {name: (name, scaled) for name in ORDERINGS}
    methods["default"] = "auto", fitted.metric
    if store.summary.repeats.any():
        methods[SPACE_ONLY] = (
            "separate-maxmin",
            Metric.of(fitted.parameters, store.summary, space_only=True),
        )

    def measure(task: tuple[str, int]) -> list[tuple[str, int, int, float]]:
        (name, neighbors), summed = task, np.zeros(len(requests))
        ordering, metric = methods[name]
        plan = Plan.nearest(metric, neighbors)
        if name == "default":
            model = sf.Model(neighbors=neighbors)
            plan = plan_neighbors(model, store, measure_pitches(store), fitted.parameters)
        ordering = choose_ordering(ordering, len(store), greedy=plan.guide is not None)
        for block in store.blocks:
            partition = build_partition(
                block, store, rank_observations(ordering, store, metric), plan
            )
            summed += [sum_partition(partition, request).log_variances for request in requests]
        return [
            (name, neighbors, setting, excess / 2) for setting, excess in enumerate(summed - exact)
        ]

    rows = [row for rows in runner.map(measure, product(methods, NEIGHBORS)) for row in rows]
    return pd.DataFrame(rows, columns=["method", "m", "setting", "kl"])


def plot(results: dict[tuple[int, int], pd.DataFrame], path: Path) -> None:
    figure = Figure(figsize=(9, 7), layout="constrained")
    for axes, ((dimensions, points), table) in zip(
        figure.subplots(2, 2, sharex=True).flat, results.items(), strict=True
    ):
        for name, values in table.iterrows():
            grouping, _, rule = str(name).partition("-")
            style = {
                "color": _COLOURS.get(rule, "0.5"),
                "linestyle": "--" if grouping == "joint" else "-",
            }
            if name == "default":
                style = {"color": "black", "linestyle": "", "marker": "o", "markersize": 4}
            axes.loglog(values.index, values.to_numpy(), label=name, **style)
        axes.set_title(f"{dimensions} dimensions, {points:,} sites", fontsize=10)
        axes.set_xticks(NEIGHBORS, map(str, NEIGHBORS))
        axes.minorticks_off()
    figure.supxlabel("neighbours, m", fontsize=10)
    figure.supylabel("KL divergence from the exact model (simulated settings)", fontsize=10)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=5,
        fontsize=8,
        frameon=False,
    )
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every-setting", action="store_true", help="all 72 rather than 12")
    parser.add_argument("--plot", type=Path, default=Path("orderings.png"))
    arguments = parser.parse_args()
    results = {}
    for layout in LAYOUTS:
        with tempfile.TemporaryDirectory() as folder, thread_runner() as runner:
            table = divergences(
                lay_out(*layout, folder),
                EVERY_SETTING if arguments.every_setting else THREE_SETTINGS,
                runner,
            )
        results[layout] = np.exp(
            np.log(table.set_index(["method", "m"]).kl)
            .groupby(["method", "m"], sort=False)
            .mean()
            .unstack(sort=False)
        )
        print(f"{layout[0]} dimensions, {layout[1]} sites: geometric mean over the settings")
        print(results[layout].to_string(float_format="{:.3g}".format), flush=True)
    plot(results, arguments.plot)


if __name__ == "__main__":
    main()
