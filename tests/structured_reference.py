"""Stations and a satellite with structured errors, simulated and solved by dense algebra."""

from typing import NamedTuple

import dense_reference
import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist

import scalefuse as sf

PIXEL = 36e3


class Part(NamedTuple):
    owner: str
    variance: float
    metres: float | None
    """None is independent between sites."""
    days: float
    form: str = "separable"


PARTS = [
    Part("process", 0.3, 150e3, 6),
    Part("process", 0.2, 200e3, np.inf),
    Part("process", 0.03, 50e3, 3, "metric"),
    Part("stations", 0.1, None, 8),
    Part("satellite", 0.15, 90e3, 1.5),
    Part("satellite", 0.05, 250e3, np.inf),
    Part("satellite", 0.02, 70e3, 0),
]
KEYS = ("error_variance", "site_variance", "additive_bias", "multiplicative_bias")
SOURCES = {"stations": (0.01, 0.1, 0, 0), "satellite": (0.02, 0.03, -0.4, 0.3), "process": (0,) * 4}


def square(x, y, size, k):
    return dense_reference.square(x, y, 0, size, k)[:, :2]


def listed(parts, owner):
    return [
        {
            "variance": p.variance,
            "form": p.form,
            "time_range": f"{p.days} d".replace("inf d", "inf"),
        }
        | ({"range": f"{p.metres} m"} if p.metres else {"per_site": True})
        for p in parts
        if p.owner == owner
    ]


class World:
    """`answers` has a table of targets with their exact means and sds, by who sees them."""

    def __init__(
        self, days=60, stations=16, side=5, parts=PARTS, sources=SOURCES, seed=0, pattern_bias=None
    ):
        random, self.parts, self.sources = np.random.default_rng(seed), parts, sources
        self.pattern_bias = pattern_bias
        sites, new = np.split(random.uniform(0, side * PIXEL, (stations + 6, 2)), [stations])
        cells = (np.indices((side, side)).reshape(2, -1).T[:, ::-1] + 0.5) * PIXEL
        places = [("stations", xy) for xy in sites] + [("satellite", xy) for xy in cells]
        seen = random.random((days, len(places))) < np.r_[[0.9] * stations, [0.45] * len(cells)]
        places += [(name, xy) for name in ("process", "stations") for xy in new]
        at = {
            "process": len(places) - 12 + np.arange(6),
            "stations": np.r_[0:3, len(places) - 3 : len(places)],
            "satellite": stations + np.arange(3),
        }
        wanted = {name: [(day, k) for day in (days - 3, days) for k in at[name]] for name in at}
        day, place = np.vstack([np.argwhere(seen), *wanted.values()]).T
        mean, covariance = self._moments(places, place, day)

        count = int(seen.sum())
        factor, white = (
            linalg.cholesky(covariance[:count, :count], lower=True),
            random.normal(size=count),
        )
        self.log_likelihood = (
            -(white @ white + np.log(2 * np.pi * factor.diagonal() ** 2).sum()) / 2
        )
        values = np.full(seen.shape, np.nan)
        values[seen] = mean[:count] + factor @ white
        xy = np.array([xy for _, xy in places])[place]
        time = dense_reference.START + pd.to_timedelta(day, "D")
        table = pd.DataFrame({"time": time, "x": xy[:, 0], "y": xy[:, 1]})
        self.data = {
            "stations": table[:count].assign(value=values[seen])[place[:count] < stations],
            "satellite": dense_reference.raster(
                values[:, stations:].reshape(days, side, side), PIXEL
            ),
        }
        self.answers, self.correlations, first = {}, {}, count
        for name, rows in wanted.items():
            own, first = slice(first, first + len(rows)), first + len(rows)
            weights = linalg.solve_triangular(factor, covariance[:count, own], lower=True)
            posterior = covariance[own, own] - weights.T @ weights
            sd = np.sqrt(posterior.diagonal())
            self.answers[name] = table[own], mean[own] + white @ weights, sd
            self.correlations[name] = posterior / np.outer(sd, sd)

    def _moments(self, places, place, day):
        names = np.array([name for name, _ in places])
        noise, offsets, bias, gain = np.array([self.sources[name] for name in names], float).T
        nodes = np.vstack([square(*xy, PIXEL * (name == "satellite"), 2) for name, xy in places])
        distance, by_lag = cdist(nodes, nodes), np.zeros((day.max() + 1, len(places), len(places)))
        for lag, matrix in enumerate(by_lag):
            matrix += np.diag(offsets)
            for part in self.parts:
                u = lag / part.days if part.days else 1e3 * lag
                correlation = np.eye(len(places)) * np.exp(-u)
                if part.metres:
                    d = distance / part.metres
                    at_nodes = np.exp(-(d + u if part.form == "separable" else np.hypot(d, u)))
                    correlation = at_nodes.reshape(len(places), 4, -1, 4).mean(axis=(1, 3))
                loading = 1 + gain if part.owner == "process" else names == part.owner
                if part.owner == "process" and np.isinf(part.days):
                    loading = loading * (1 + (self.pattern_bias or 0) * (names == "satellite"))
                matrix += part.variance * np.outer(loading, loading) * correlation
        lags = np.abs(day[:, None] - day)
        return bias[place], by_lag[lags, place[:, None], place] + np.diag(noise[place])

    def fixed_sources(self):
        return {
            name: sf.Source(
                path=data,
                errors=listed(self.parts, name),
                pattern_bias=self.pattern_bias if name == "satellite" else None,
                **dict(zip(KEYS, self.sources[name], strict=True)),
            )
            for name, data in self.data.items()
        }
