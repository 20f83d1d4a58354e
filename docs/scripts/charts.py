"""Figures of validations, draws and variograms."""

from datetime import date

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

import scalefuse as sf
from benchmarks.league_sets import load
from benchmarks.league_table import league_table
from docs.scripts.drawing import BLUE, GREEN, MOISTURE, ORANGE, VALUES, caption, panels
from docs.scripts.jobs import Jobs
from docs.scripts.maps import Results, span


def held_out(jobs: Jobs) -> Figure:
    table = pd.read_csv(jobs.demo() / "validation/held_out.csv", parse_dates=["time"])
    table = table[table.hold_out == "sites"].sort_values("time")
    table["day"] = table.time.dt.day
    figure, axes = panels(1, 3, (9, 3), sharey=True)
    fused = table[table.method == "fusion"]
    ranked = ((fused.estimate - fused.value) ** 2).groupby(fused.site).mean().sort_values().index
    sites = {"best": ranked[0], "median": ranked[len(ranked) // 2], "worst": ranked[-1]}
    for plot, (rank, site) in zip(axes, sites.items(), strict=True):
        own = fused[fused.site == site]
        plain = table[(table.site == site) & (table.method == "inverse distance")]
        band = (own.day, own.lower, own.upper)
        plot.fill_between(*band, color=BLUE, alpha=0.2, lw=0, label="95 % interval")
        plot.plot(own.day, own.estimate, color=BLUE, label="fusion")
        plot.plot(plain.day, plain.estimate, "--", color=ORANGE, label="inverse distance")
        plot.scatter(own.day, own.value, s=14, color="black", label="held-out reading")
        plot.set_title(f"the {rank} of {len(ranked)} stations")
        plot.set(xlabel="day of June", xticks=own.day[1::2])
    axes[0].set_ylabel(MOISTURE)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    caption(figure, "Simulated, from the demo. Stations are ranked by the fusion's RMSE.")
    return figure


def league() -> Figure:
    table = league_table()
    names, columns = table["title"], ["estimate", "alone", "inverse_distance", "trees", "other"]
    fusion, alone, plain, trees, other = table[columns].to_numpy(float).T
    figure, axes = panels(1, 1, (7, 4.2))
    axes.axvline(1, color="black", linewidth=1)
    axes.scatter(fusion / plain, names, s=45, color=BLUE, label="scalefuse")
    axes.scatter(alone / plain, names, s=70, color=ORANGE, marker="|", label="stations alone")
    axes.scatter(trees / plain, names, color="0.45", marker="^", s=22, label="boosted trees")
    axes.scatter(other / plain, names, color=GREEN, marker="x", label="best other method")
    axes.set_xlabel("RMSE at held-out stations, over that of inverse distance (lower is better)")
    axes.grid(axis="y", color="0.9")
    axes.set_axisbelow(True)
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def learned_effects(jobs: Jobs) -> Figure:
    entry = load("croatia", jobs.data_of("league").parent)
    entry.stations.rename(columns={"dem": "height"}, inplace=True)
    settings = entry.settings | {"model": sf.Model(mean=["height", "sea_km"])}
    return sf.fit(entry.sources(entry.stations), **settings).plot("learned_effects")


def draws(jobs: Jobs) -> Figure:
    day, west, south, side = date(2024, 6, 15), -300e3, 1450e3, 150e3
    bounds = (west, south, west + side, south + side)
    target = sf.Target(resolution="3 km", bounds=bounds, start=str(day), end=str(day))
    fitted, results = sf.load(jobs.demo()), Results.of(jobs.demo())
    predicted = fitted.predict(target).isel(time=0).compute()
    fields = sf.simulate(fitted, target, draws=200, seed=1).draws.value.isel(time=0).compute()

    figure, axes = panels(1, 4, (9.5, 2.9), width_ratios=(1, 1, 1, 1.4))
    layers = {"estimate": predicted.estimate, "draw 1": fields[0], "draw 2": fields[1]}
    colours = span(list(layers.values()))
    for plot, (title, layer) in zip(axes, layers.items(), strict=False):
        mesh = results.draw_cells(plot, layer, cmap=VALUES, norm=colours)
        plot.set(title=title, xticks=[], yticks=[])
    figure.colorbar(mesh, ax=axes[:3], label=MOISTURE, shrink=0.75, pad=0.02)
    means = fields.mean(["x", "y"]).to_numpy()
    along = np.linspace(means.min(), means.max(), 400)
    naive = norm(float(predicted.estimate.mean()), np.linalg.norm(predicted.sd) / predicted.sd.size)
    axes[3].hist(means, 18, density=True, color=BLUE, alpha=0.6, label=f"{len(means)} draws")
    height = axes[3].get_ylim()[1]
    curve = naive.pdf(along) / naive.pdf(naive.mean()) * height
    axes[3].plot(along, curve, color=ORANGE, label="if cells erred independently")
    axes[3].set(title="the mean of the square", xlabel=MOISTURE, yticks=[], ylim=(0, 1.4 * height))
    axes[3].legend(loc="upper left", fontsize=8)
    caption(figure, "Simulated, from the demo: a square of 150 km, forecast three days ahead.")
    return figure


def meuse(jobs: Jobs) -> Figure:
    samples = pd.read_csv(jobs.data_of("meuse") / "gstat_observations.csv")
    sample = sf.geostat.sample_variogram(samples[["x", "y"]], samples.z, cutoff=1500)
    models = [sf.geostat.fit_variogram(sample, kind) for kind in ("exponential", "spherical")]
    return sf.geostat.plot_variogram(sample, *models)
