"""A PROJECTION of the default job to a global 9 km year on 1,000 cores. No such job is run.

It measures the rounds, bytes and processor time of each step on simulated stations under a grid: a
small case, one with four times the places, and one of a whole year. The last is then scaled up in
places alone. The tasks run in turn in this process, so no network, scheduler or store is timed.
"""

import argparse
import logging
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import scalefuse as sf
from benchmarks import results
from benchmarks.grid_cases import write_case
from benchmarks.measuring import REFERENCE_DATA, require
from benchmarks.metering import Meter
from scalefuse import thresholds
from scalefuse.cluster.cache import forget_everything
from scalefuse.fusion.effects import posterior
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.fitting import fit_store
from scalefuse.fusion.ingest.pipeline import ingest
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.lasting import LastingPart
from scalefuse.fusion.predict.outputs import write_map
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import resolve_target
from scalefuse.job.schema import read_job
from scalefuse.location import Location

CASES = {"small": "56,16,90", "wide": "112,16,360", "year": "40,365,45"}
"""Pixels across, days and stations. Half of the pixels are seen each day."""
MAP = {"bounds": (-576e3, 1224e3, 576e3, 2376e3), "start": "2024-05-01", "end": "2024-05-16"}
"""The middle 32 by 32 pixels."""
PLACES, DAYS, CORES = 1_600_000, 365, 1000
GLOBAL = {"places": PLACES, "fitted": 5 * thresholds.FITTED_PLACES, "predictions": PLACES * DAYS}
INGEST, LISTING, PLANNING, FITTING, PASS, SOLVE, PREDICTION = STEPS = (
    "ingest", "listing the places", "planning", "a step of the fit", "effects: the pass",
    "effects: the solve", "prediction",
)  # fmt: skip
SIZES = ("shared", "results", "read", "written")


@dataclass(frozen=True)
class Measured:
    units: dict[str, int]
    steps: dict[str, Counter[str]]

    def projected(self, step: str, figure: str) -> float:
        unit = "fitted" if step == FITTING else "places"
        if step == PREDICTION and figure != "shared":
            unit = "predictions"
        return self.steps[step][figure] * GLOBAL[unit] / self.units[unit]


def fit(case: Path, meter: Meter) -> tuple[Estimates, SumsRequest, dict[str, int]]:
    """The default fit, the request of its last step, and how many steps and rounds it took."""
    job = read_job(Location.of(case / "job.toml"))
    store = ingest(job, Location.of(case / "fitted.zarr"), meter)
    spy = mock.patch.object(Likelihood, "evaluate", autospec=True, side_effect=Likelihood.evaluate)
    with meter.step() as found, spy as evaluate:
        fitted = fit_store(job, store, meter)
    steps = [call.args[1] for call in evaluate.call_args_list if call.args[1].unknowns]
    alike = [request for request in steps if request.parameters.kinds == fitted.parameters.kinds]
    return fitted, alike[-1], {"steps": len(steps), "rounds": found["rounds"]}


def measure(case: Path, fitted: Estimates, request: SumsRequest, meter: Meter) -> Measured:
    """At the small case's parameters. Steps that read the store start from empty caches."""
    job, out, steps = read_job(Location.of(case / "job.toml")), Location.of(case), {}
    parameters = fitted.parameters
    with meter.step() as steps[INGEST]:
        store = ingest(job, out / "observations.zarr", meter)
    # The sample by which sources are screened has a fixed size.
    steps[INGEST]["results"] -= meter.by_task["sample_of_segment"]["results"]
    planner = Planner(meter, store, job.model)
    forget_everything()
    with meter.step() as steps[LISTING]:
        places = len(planner.lasting(parameters).places)
    forget_everything()
    with meter.step() as steps[PLANNING]:
        likelihood = planner.likelihood(parameters)
        partitions = len(likelihood.partitions)

    patches = planner.in_patches(parameters).likelihood(parameters)
    patches.evaluate(request)  # the first also plans
    with meter.step() as steps[FITTING]:
        patches.evaluate(request)

    plain = SumsRequest(parameters, fitted.trend, None)
    with meter.step(traced=True) as steps[PASS]:
        found, evidence = likelihood.posterior(plain, thresholds.PROBES_IN_PREDICTION)
    with (
        mock.patch.object(posterior, "_FEWEST_SHARED_OUT", 0),
        meter.step(traced=True) as steps[SOLVE],
    ):
        lasting = LastingPart.of(found.places, parameters, found.solve(evidence))

    predictor = Predictor.of(replace(fitted, store=store, lasting=lasting, is_observed=True), meter)
    grid = resolve_target(sf.Target(resolution="36 km", **MAP), job, store)
    forget_everything()
    with meter.step() as steps[PREDICTION]:
        write_map(grid, predictor, job.variable, out / "map.zarr", meter)
    units = {
        "observations": len(store),
        "places": places,
        "partitions": partitions,
        "fitted": len(patches.lasting.places),
        "predictions": int(np.prod(grid.shape)),
    }
    return Measured(units, steps)


def project(wide: Measured, year: Measured) -> dict[str, dict[str, float]]:
    found = {}
    for step in STEPS:
        cores = year.steps[step]["tasks"] if step == SOLVE else CORES
        found[step] = {figure: year.projected(step, figure) for figure in SIZES}
        found[step]["seconds"] = year.projected(step, "worker seconds") / cores
        if step in (LISTING, FITTING, PASS):  # elsewhere the client's time follows the tasks
            found[step]["client seconds"] = year.projected(step, "client seconds")
    # Among the year's few places every partial sum is as large as the whole, which would mislead.
    memory = sum(wide.projected(step, "client memory") for step in (PASS, SOLVE))
    memory *= year.projected(SOLVE, "shared") / wide.projected(SOLVE, "shared")
    scale = PLACES / year.units["places"]
    found["all"] = GLOBAL | {
        "observations": year.units["observations"] * scale,
        "partitions": year.units["partitions"] * scale,
        "held": year.projected(PLANNING, "held") / CORES,
        "client memory": memory,
        "solve seconds": year.projected(SOLVE, "worker seconds"),
    }
    return found


def main() -> None:
    _, record = results.parse(argparse.ArgumentParser(description=__doc__), "projection")
    require(REFERENCE_DATA / "acceptance", "the folder that holds make_grid_case.py")
    logging.getLogger("scalefuse").setLevel("ERROR")
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        folder = Path(scratch)
        for name, case in CASES.items():
            write_case(folder / name, case, 101, with_best=False)
        meter = Meter(folder)
        fitted, request, whole_fit = fit(folder / "small", meter)
        found = {name: measure(folder / name, fitted, request, meter) for name in CASES}
    tables = {name: case.steps | {"all": case.units} for name, case in found.items()}
    tables["small"]["the whole fit"] = whole_fit
    tables["PROJECTED"] = project(found["wide"], found["year"])
    for name, rows in tables.items():
        table = pd.DataFrame(rows).to_string(na_rep="", float_format="{:.3g}".format)
        print(f"\n{name}\n{table}")
        for row, figures in rows.items():
            record(f"{name.lower()}: {row}", **figures)


if __name__ == "__main__":
    main()
