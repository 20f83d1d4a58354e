"""Joint draws for a job."""

from typing import Any

from scalefuse.errors import InputError, naming, unknown_name
from scalefuse.fusion.predict.targets import GridTarget
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.job.steps.run import Run
from scalefuse.progress import log
from scalefuse.readers import Sites, TargetOptions, read_sites
from scalefuse.simulation.ensemble import Draws, Simulator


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
    polygons = read_basins(basins, fitted, any(isinstance(t, GridTarget) for t in targets.values()))
    simulator = Simulator(fitted, options, run.runner)
    for name, target in targets.items():
        with naming(f"targets.{name}"):
            simulator.check(target, polygons)
    for name, target in targets.items():
        simulator.write(target, run.out / "simulation" / name, polygons)
        log.info("Wrote %s", run.out / "simulation" / name)


def read_basins(basins: Any, fitted: FittedModel, has_grid: bool) -> Sites | None:
    if basins is None:
        return None
    if not has_grid:
        raise InputError(
            "basin totals are sums over a grid. Choose a grid target, or leave out the basins."
        )
    options = TargetOptions(path=basins, time_column=False)
    return read_sites(options, default_crs=fitted.setup.default_crs)
