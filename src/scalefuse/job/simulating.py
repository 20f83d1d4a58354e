"""Joint draws, for a job and in Python."""

import os
from collections.abc import Sequence
from typing import Any

from scalefuse.cluster.connect import connect
from scalefuse.errors import InputError, naming, unknown_name
from scalefuse.fusion.fitted import FittedModel
from scalefuse.fusion.targets import GridTarget, Target, check_target, resolve_target
from scalefuse.job.steps import Run
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers import Sites, TargetOptions, read_sites
from scalefuse.simulation.ensemble import Draws, Simulation, Simulator
from scalefuse.store.folder import claim_folder, scratch_path


def simulate(
    fitted: FittedModel,
    target: Target,
    *,
    draws: int = 100,
    seed: int = 0,
    thresholds: Sequence[float] = (),
    basins: Any = None,
    out: str | os.PathLike[str] | None = None,
    storage_options: dict[str, Any] | None = None,
    workers: int | None = None,
) -> Simulation:
    """Joint conditional draws, the same for a seed on any number of workers.

    Args:
        fitted: The model.
        target: A grid, sites or polygons.
        draws: How many.
        seed: Draws with one seed and number belong to one field, whatever the target.
        thresholds: Values whose probability of being exceeded is wanted.
        basins: A GeoJSON file of polygons to total a grid over; by default the whole grid.
        out: The folder or URL to write. By default a temporary folder, which lasts as long as
            this process; workers on other machines need one that they all reach.
        storage_options: Options for fsspec, if `out` is a URL.
        workers: Use this many local cores rather than the current client or all cores.
    """
    options = Draws(draws=draws, seed=seed, thresholds=list(thresholds))
    check_target(target, fitted.setup)
    resolved = resolve_target(target, fitted.setup, fitted.store)
    polygons = _read_basins(basins, fitted, isinstance(resolved, GridTarget))
    folder = Location.of(out or scratch_path(), storage_options)
    with connect(workers=workers, small=True) as runner:
        simulator = Simulator(fitted, options, runner)
        simulator.check(resolved, polygons)
        claim_folder(folder)
        return simulator.write(resolved, folder, polygons)


def simulate_job(run: Run, names: list[str], options: Draws, basins: str | None) -> None:
    """The named targets, or all, each into `simulation/NAME` of the output folder."""
    if not run.job.targets:
        raise InputError("there is nothing to simulate. Add a [targets.NAME] section.")
    for name in names:
        if name not in run.job.targets:
            raise InputError(f"--target: {unknown_name('target', name, run.job.targets)}")
    run.check_targets()
    fitted = run.saved_model()
    targets = {n: t for n, t in run.targets(fitted.store).items() if n in names or not names}
    polygons = _read_basins(
        basins, fitted, any(isinstance(t, GridTarget) for t in targets.values())
    )
    simulator = Simulator(fitted, options, run.runner)
    for name, target in targets.items():
        with naming(f"targets.{name}"):
            simulator.check(target, polygons)
    for name, target in targets.items():
        simulator.write(target, run.out / "simulation" / name, polygons)
        log.info("Wrote %s", run.out / "simulation" / name)


def _read_basins(basins: Any, fitted: FittedModel, has_grid: bool) -> Sites | None:
    if basins is None:
        return None
    if not has_grid:
        raise InputError(
            "basin totals are sums over a grid. Choose a grid target, or leave out the basins."
        )
    options = TargetOptions(path=basins, time_column=False)
    return read_sites(options, default_crs=fitted.setup.default_crs)
