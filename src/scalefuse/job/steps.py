"""The steps of a run, each from the job and the output folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from scalefuse.cluster.connect import connect
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.fitted import FittedModel
from scalefuse.fusion.fitting import fit_store
from scalefuse.fusion.ingest import ingest
from scalefuse.fusion.model_file import read_model, write_model
from scalefuse.fusion.outputs import predict_table, report_notes, write_map
from scalefuse.fusion.predictor import Predictor
from scalefuse.fusion.targets import GridTarget, TableTarget, check_target, resolve_target
from scalefuse.job.reporting import write_report
from scalefuse.job.schema import Job, naming, read_job
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.observations import ObservationStore
from scalefuse.store.tables import write_table


@dataclass(frozen=True)
class Run:
    job: Job
    out: Location
    runner: Runner

    def check_targets(self) -> None:
        for name, target in self.job.targets.items():
            with naming(f"targets.{name}"):
                check_target(target, self.job)

    def targets(self, store: ObservationStore) -> dict[str, GridTarget | TableTarget]:
        resolved = {}
        for name, target in self.job.targets.items():
            with naming(f"targets.{name}"):
                resolved[name] = resolve_target(target, self.job, store)
        return resolved

    def ingest(self) -> ObservationStore:
        return ingest(self.job, self.out / "observations.zarr", self.runner)

    def observations(self) -> ObservationStore:
        """A store that matches the job's inputs."""
        return self.ingest()

    def fit(self, store: ObservationStore) -> FittedModel:
        fitted = fit_store(self.job, store, self.runner)
        write_model(fitted, self.out / "model.json")
        log.info(
            "Log-likelihood %.3f after %d iterations.", fitted.log_likelihood, fitted.iterations
        )
        return fitted

    def saved_model(self) -> FittedModel:
        return read_model(
            self.out / "model.json", ObservationStore.open(self.out / "observations.zarr"), self.job
        )

    def predict(self, fitted: FittedModel, targets: dict[str, GridTarget | TableTarget]) -> None:
        predictor = Predictor.of(fitted)
        for name, target in targets.items():
            if isinstance(target, GridTarget):
                location = self.out / f"{name}.zarr"
                notes = write_map(target, predictor, self.job.variable, location, self.runner)
            else:
                location = self.out / f"{name}.csv"
                table, notes = predict_table(
                    target, predictor, self.runner, f"Predicting {location.name}"
                )
                write_table(table, location)
            report_notes(location.name, notes)
            log.info("Wrote %s", location)

    def everything(self) -> None:
        self.check_targets()
        store = self.observations()
        targets = self.targets(store)
        fitted = self.fit(store)
        self.predict(fitted, targets)
        write_report(self.job, fitted, self.out, self.runner)


@contextmanager
def open_run(
    job: str, out: str, *, workers: int | None = None, scheduler: str | None = None
) -> Iterator[Run]:
    location = Location.of(job)
    parsed = read_job(location)
    with naming(location), connect(workers=workers, scheduler=scheduler) as runner:
        yield Run(parsed, Location.of(out), runner)
