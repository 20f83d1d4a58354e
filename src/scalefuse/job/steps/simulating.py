"""Joint draws for a job."""

import zlib
from dataclasses import asdict
from typing import Any

import numpy as np
import shapely

from scalefuse.errors import InputError, naming, unknown_name
from scalefuse.fusion.daily.layers import unchanged_layers
from scalefuse.fusion.predict.observing import suspect_readings
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.job.steps import suspects
from scalefuse.job.steps.kept_model import MODEL, keep_with_model, kept_with_model
from scalefuse.job.steps.predicting import extent_of
from scalefuse.job.steps.run import Run
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers import Sites
from scalefuse.simulation.ensemble import Draws, Simulator
from scalefuse.simulation.prior import Frame
from scalefuse.store.csv import csv_text
from scalefuse.store.folder import PRIVATE
from scalefuse.store.versions import fingerprint
from scalefuse.targets.batches import GridTarget, TableTarget
from scalefuse.targets.choosing import read_target
from scalefuse.targets.maps import last_root


def simulate_job(
    run: Run,
    names: list[str],
    options: Draws,
    basins: str | None,
    basins_crs: str | None = None,
    *,
    append: bool = False,
) -> None:
    """The named targets, or all, each into `simulation/NAME` of the output folder.

    With `append`, draws of the same model and options keep their layers before the first change.
    """
    if not run.job.targets:
        raise InputError("there is nothing to simulate. Add a [targets.NAME] section.")
    for name in names:
        if name not in run.job.targets:
            raise InputError(f"--target: {unknown_name('target', name, run.job.targets)}")
    run.check_targets()
    fitted = run.saved_model()
    targets = {n: t for n, t in run.targets(fitted.store).items() if n in names or not names}
    has_grid = any(isinstance(target, GridTarget) for target in targets.values())
    polygons = read_basins(basins, fitted, has_grid, basins_crs)
    fitted = run.up_to_date(fitted) if append else fitted
    runner, frame = run.runner_of(fitted), _frame(fitted, run.out)
    heeded = fitted.for_readings_of(*(t.as_seen_by for t in targets.values()))
    simulator = Simulator(heeded, options, runner, frame)
    for name, target in targets.items():
        with naming(f"targets.{name}"):
            simulator.check(target, polygons)
    left_out, model = suspect_readings(fitted, runner), (run.out / MODEL).read_bytes()
    asked = options.model_dump(), asdict(frame), heeded.treatment.ignored, _of_basins(polygons)
    for name, target in targets.items():
        folder, notes = run.out / "simulation" / name, run.out / PRIVATE / "simulation" / name
        extent = extent_of(run.job, name, target, fitted.store, model)
        extent["definition"] = fingerprint(extent["definition"], asked, _of_cells(target))
        before, kept = last_root(folder / "draws.zarr").get("attributes", {}), 0
        if append and before and target.times is not None:
            is_same = before.get("definition") == extent["definition"]
            if is_same and simulator.can_extend(target, folder):
                overturned = suspects.overturned(left_out, notes)
                kept = unchanged_layers(before, target, fitted.store, run.job, overturned)
                kept = min(kept, len(target.times) - 1)
            else:
                log.info(
                    "%s is of another model, target or options, or was edited. All is drawn anew.",
                    folder,
                )
        simulator.write(target, folder, polygons, kept=kept, attributes=extent)
        suspects.write_suspects(left_out, notes)
        if kept and target.times is not None:
            log.info("Extended %s: kept %d times, drew %d.", folder, kept, len(target.times) - kept)
        else:
            log.info("Wrote %s", folder)


def _frame(fitted: FittedModel, out: Location) -> Frame:
    """That of the model's first simulation, though later observations may reach further."""
    if not (kept := kept_with_model(out, "frame").get("frame")):
        keep_with_model(out, "frame", {"frame": (kept := asdict(Frame.of(fitted.store.summary)))})
    return Frame(**kept)


def _of_basins(polygons: Sites | None) -> list[Any]:
    if polygons is None:
        return []
    places = polygons.footprints
    return [
        csv_text(polygons.table),
        places.crs,
        np.ravel(shapely.to_wkb(places.outlines, True)).tolist(),
    ]


def _of_cells(target: GridTarget | TableTarget) -> list[Any]:
    """Without bounds, a grid follows the data; and a mask may be a covariate's coverage."""
    kept = target.kept if isinstance(target, GridTarget) else target.whole.kept
    edges = [target.grid.x_edges, target.grid.y_edges] if isinstance(target, GridTarget) else []
    return [zlib.crc32(array.tobytes()) for array in (*edges, kept) if array is not None]


def read_basins(
    basins: Any, fitted: FittedModel, has_grid: bool, crs: str | None = None
) -> Sites | None:
    if basins is None:
        return None
    if not has_grid:
        raise InputError(
            "basin totals are sums over a grid. Choose a grid target, or leave out the basins."
        )
    with naming("basins"):
        polygons = read_target(
            basins,
            fitted.setup.crs,
            at_crs=crs,
            default_crs=fitted.setup.default_crs,
            time_column=False,
        )
    if not isinstance(polygons, Sites):
        raise InputError("basins must be polygons, not a grid. Give a file of them.")
    return polygons
