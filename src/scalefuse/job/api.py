"""The functions of the Python API."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from scalefuse.cluster.connect import connect
from scalefuse.errors import InputError
from scalefuse.fusion.fit.fitting import fit_store
from scalefuse.fusion.ingest.pipeline import ingest
from scalefuse.fusion.model.spec import Covariate, Domain, Model, Setup, Source, Variable
from scalefuse.fusion.predict.targets import GridTarget, Target, check_target, resolve_target
from scalefuse.fusion.result.fitted import FittedModel, fitted_model
from scalefuse.fusion.result.model_file import read_model
from scalefuse.job.steps.checks import row_limit
from scalefuse.job.steps.run import open_run
from scalefuse.job.steps.simulating import read_basins
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers.overview import survey
from scalefuse.simulation.ensemble import Draws, Simulation, Simulator
from scalefuse.store.folder import claim_folder, scratch_path
from scalefuse.store.observations import ObservationStore
from scalefuse.validation.results import ValidationResult, validate_store
from scalefuse.validation.spec import Validation

PathOrUrl = str | os.PathLike[str]


def read(source: Any, **keys: Any) -> pd.DataFrame:
    """The values that a source holds, after its quality filters: `scalefuse inspect` in Python.

    The columns are `time`, `lon` and `lat` (or `x` and `y`), `value` and `site`, as far as the
    source has them. `attrs` holds what was detected, the units, and the rows dropped by reason.

    Args:
        source: A `Source`; or just its path, data frame or xarray object.
        **keys: Further keys of the `Source`, such as `value` or `depth`.
    """
    source = source if isinstance(source, Source) else Source(path=source)
    stated = {key: getattr(source, key) for key in source.model_fields_set}
    overview = survey(Source(**stated | keys), keep_rows=True, need_coordinates=False)
    rows = overview.frame()
    rows.attrs = overview.facts()
    for note in rows.attrs["notes"]:
        log.warning("%s.", note.rstrip("."))
    return rows


def fit(
    sources: Mapping[str, Any],
    *,
    variable: Variable | None = None,
    domain: Domain | None = None,
    covariates: Mapping[str, Any] | None = None,
    model: Model | None = None,
    store: PathOrUrl | None = None,
    storage_options: dict[str, Any] | None = None,
    workers: int | None = None,
) -> FittedModel:
    """Read the sources and estimate the model, on the current Dask client if there is one.

    Args:
        sources: A `Source` for each name; or just its path, data frame or xarray object.
        variable: The quantity's name, units and transform.
        domain: Where and when to read, and how distance is measured.
        covariates: A `Covariate` for each name; or just its path or xarray object.
        model: The mean, the covariance and the number of neighbours.
        store: Where to keep the observations. By default a temporary folder, which lasts as long
            as this process; workers on other machines need a path or URL that they all reach.
        storage_options: Options for fsspec, if `store` is a URL.
        workers: Use this many local cores rather than the current client or all cores.
    """
    setup = Setup(
        variable=variable or Variable(),
        domain=domain or Domain(),
        sources=_sections(Source, sources),
        covariates=_sections(Covariate, covariates),
        model=model or Model(),
    )
    location = Location.of(store or scratch_path(), storage_options)
    with connect(workers=workers, small=True) as runner:
        observations = ingest(setup, location, runner, check_rows=row_limit(setup))
        return fit_store(setup, observations, runner)


def load(
    folder: PathOrUrl,
    *,
    covariates: Mapping[str, Any] | None = None,
    storage_options: dict[str, Any] | None = None,
) -> FittedModel:
    """The model that `scalefuse run`, `scalefuse fit` or `FittedModel.save` left in a folder.

    Args:
        folder: Holds `model.json` and `observations.zarr`.
        covariates: Replaces covariates that have moved, have grown or were given in memory.
        storage_options: Options for fsspec, if `folder` is a URL.
    """
    location = Location.of(folder, storage_options)
    store = ObservationStore.open(location / "observations.zarr")
    return fitted_model(
        read_model(location / "model.json", store, covariates=_sections(Covariate, covariates))
    )


def run(
    job: PathOrUrl, *, out: PathOrUrl, workers: int | None = None, append: bool = False
) -> FittedModel:
    """Do what `scalefuse run` does: ingest, fit, predict and report, or resume doing so.

    A large job on more than 8 cores starts worker processes, so a script must call this under
    `if __name__ == "__main__":`.

    Args:
        job: The job file.
        out: The folder or URL of the results.
        workers: Use this many local cores rather than the job's cluster or the current client.
        append: Add new times to the observations and maps, from the saved model. The job's
            `updates.reread` also takes in revisions of the last days.

    Returns:
        The fitted model, as `load` would give it.
    """
    with open_run(os.fspath(job), os.fspath(out), workers=workers) as steps:
        steps.everything(append=append)
        return steps.saved_model()


def validate(
    fitted: FittedModel, validation: Validation | None = None, *, workers: int | None = None
) -> ValidationResult:
    """Hold observations out, fit again without them, and score the fusion and its baselines.

    Args:
        fitted: Gives the observations and the model's form. Its estimates are used only with
            `refit=False`. A model from `load` has every parameter fixed, so it needs that option.
        validation: What to hold out; by default stations, and the last days as a forecast.
        workers: Use this many local cores rather than the current client or all cores.
    """
    spec = validation or Validation()
    if spec.refit and any(source.path is None for source in fitted.setup.sources.values()):
        raise InputError(
            "a loaded model keeps only its estimates, which came from all observations. Use "
            "Validation(refit=False), or `scalefuse validate` with the job."
        )
    with connect(workers=workers, small=True) as runner:
        return validate_store(fitted.setup, fitted.store, spec, runner, fitted)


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
    polygons = read_basins(basins, fitted, isinstance(resolved, GridTarget))
    folder = Location.of(out or scratch_path(), storage_options)
    with connect(workers=workers, small=True) as runner:
        simulator = Simulator(fitted, options, runner)
        simulator.check(resolved, polygons)
        claim_folder(folder)
        return simulator.write(resolved, folder, polygons)


def _sections(kind: Any, given: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        what = kind.__name__.lower()
        raise InputError(f"give each {what} a name, as in {{'name': {kind.__name__}(path=...)}}.")
    return {
        name: item if isinstance(item, kind | dict) else kind(path=item)
        for name, item in (given or {}).items()
    }
