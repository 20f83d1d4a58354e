"""The functions of the Python API."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from scalefuse.cluster.connect import connect
from scalefuse.errors import InputError
from scalefuse.fusion.fitted import FittedModel
from scalefuse.fusion.fitting import fit_store
from scalefuse.fusion.ingest import ingest
from scalefuse.fusion.model_file import read_model
from scalefuse.fusion.spec import Covariate, Domain, Model, Setup, Source, Variable
from scalefuse.job.checks import row_limit
from scalefuse.job.steps import open_run
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers.overview import survey
from scalefuse.store.folder import scratch_path
from scalefuse.store.observations import ObservationStore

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
    return read_model(location / "model.json", store, covariates=_sections(Covariate, covariates))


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
        append: Add new times to the observations and maps, from the saved model.
    """
    with open_run(os.fspath(job), os.fspath(out), workers=workers) as steps:
        steps.everything(append=append)
        return steps.saved_model()


def _sections(kind: Any, given: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        what = kind.__name__.lower()
        raise InputError(f"give each {what} a name, as in {{'name': {kind.__name__}(path=...)}}.")
    return {
        name: item if isinstance(item, kind | dict) else kind(path=item)
        for name, item in (given or {}).items()
    }
