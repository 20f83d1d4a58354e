"""Node pairs per second on one core, beside a bare vectorised square root and exponential."""

import argparse
import tempfile
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numba
import numpy as np
import xarray as xr

import scalefuse as sf
from benchmarks import results
from scalefuse.arrays import Floats
from scalefuse.fusion.covariance.covariances import Covariances
from scalefuse.fusion.covariance.workspace import scratch
from scalefuse.fusion.neighbors.ordering import Ranking
from scalefuse.fusion.neighbors.partition import Plan, build_partition
from scalefuse.kernels.layout import FIRST_PAIR
from scalefuse.kernels.simd import decay, lanes_of, load, sqrt, store

_COMPONENTS = [("60 km", "8 d"), ("250 km", "12 d"), ("500 km", "6 d")]
_BARE_VALUES, _BARE_REPEATS = 2048, 100_000


@numba.njit
def _bare(squares: Floats, decays: Floats) -> None:
    for _ in range(_BARE_REPEATS):
        for n in range(0, len(squares), lanes_of(squares)):
            store(decays, n, decay(sqrt(load(squares, n))))


def least_seconds(function: Callable[[], object]) -> float:
    """Other work on the machine only adds time, and more to a loop that uses the caches."""
    return min(timeit.repeat(function, number=1, repeat=40))


def simulated_fit(folder: str) -> sf.FittedModel:
    """Noise on 36 and 25 km pixels with 9 km nodes; only the geometry matters here."""
    rng, sources = np.random.default_rng(0), {}
    for size in (36_000, 25_000):
        centres = np.arange(size / 2, 720_000, size)
        days = np.arange("2020-01-01", "2020-01-16", dtype="M8[D]")
        values = rng.normal(size=(len(days), len(centres), len(centres)))
        coords = {"time": days, "y": centres, "x": centres}
        grid = xr.DataArray(
            np.where(rng.random(values.shape) < 0.37, values, np.nan), coords, name="value"
        )
        sources[f"{size} m"] = sf.Source(path=grid, error_variance=0.025, site_variance=0)
    covariance = [sf.Covariance(variance=0.05, range=r, time_range=t) for r, t in _COMPONENTS]
    domain = sf.Domain(crs="local", node_spacing="9 km")
    return sf.fit(sources, domain=domain, model=sf.Model(covariance=covariance), store=folder)


def main() -> None:
    _, record = results.parse(argparse.ArgumentParser(description=__doc__), "kernels")
    with tempfile.TemporaryDirectory() as folder:
        fitted = simulated_fit(folder)
        partition = build_partition(
            0, fitted.store, Ranking("separate-random"), Plan.nearest(fitted.metric, 30)
        )
    rows, (pairs, _) = partition.rows, partition.pairs()
    pairs = replace(pairs, by_outlines=False)  # or most pairs of nodes would never be visited
    node_pairs = int(
        (rows.node_counts[pairs.left] * rows.node_counts[pairs.right])[FIRST_PAIR:].sum()
    )
    print(
        f"{len(pairs.left) / len(partition.members):.0f} distinct pairs a term, of "
        f"{node_pairs / len(pairs.left):.0f} node pairs each"
    )
    for dtype in (np.float32, np.float64):
        covariances = Covariances(fitted.parameters, rows.centre.mean(axis=0), dtype)
        records = covariances.records(rows)
        ours = node_pairs / least_seconds(partial(covariances.of_pairs, rows, records, pairs))
        squares, decays = (scratch(name, _BARE_VALUES, dtype) for name in ("squares", "results"))
        squares[:] = np.linspace(0, 9, _BARE_VALUES)
        bare = _BARE_VALUES * _BARE_REPEATS / least_seconds(partial(_bare, squares, decays))
        limit = bare / len(_COMPONENTS)
        print(
            f"{dtype.__name__}: {ours / 1e9:.2f} billion node pairs a second with three "
            "components; "
            f"sqrt and exp alone allow {limit / 1e9:.2f}; that is {ours / limit:.0%} of the limit"
        )
        record(dtype.__name__, billions=ours / 1e9, limit=limit / 1e9, share=100 * ours / limit)


if __name__ == "__main__":
    main()
