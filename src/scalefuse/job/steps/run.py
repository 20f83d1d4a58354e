"""The steps of a run, each from the job and the output folder."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError, naming
from scalefuse.fusion.fit.checkpoint import fit_with_checkpoints
from scalefuse.fusion.fit.compiling import compile_while_reading
from scalefuse.fusion.ingest.pipeline import ingest
from scalefuse.fusion.ingest.updating import Update
from scalefuse.fusion.model.dependencies import first_difference, row_settings
from scalefuse.fusion.observed.suspects import in_words
from scalefuse.fusion.predict import reach
from scalefuse.fusion.predict.observing import suspect_readings
from scalefuse.fusion.result.fitted import FittedModel, fitted_model
from scalefuse.fusion.result.model_file import check_model_file, model_bytes, read_model
from scalefuse.job import fingerprints
from scalefuse.job.schema import Job, read_job
from scalefuse.job.steps import checks, kept_model, suspects, updating
from scalefuse.job.steps.predicting import TargetWriter
from scalefuse.job.steps.runners import Runners, are_small, has_small_sources, is_small
from scalefuse.location import Location
from scalefuse.phrases import counted
from scalefuse.progress import log
from scalefuse.readers.base.files import listing_once
from scalefuse.store.drafts import Drafts
from scalefuse.store.folder import PRIVATE, check_folder, occupy
from scalefuse.store.lock import Lock
from scalefuse.store.observations import ObservationStore
from scalefuse.store.versions import FITTING_METHOD, read_attributes, read_json
from scalefuse.targets.batches import GridTarget, TableTarget

_STORE, _MODEL = "observations.zarr", kept_model.MODEL

Targets = dict[str, GridTarget | TableTarget]


class Run:
    """A job and its locked output folder. A step that is finished and unchanged is skipped."""

    def __init__(
        self, job: Job, out: Location, lock: Lock, runners: Runners, *, fresh: bool
    ) -> None:
        self.job, self.out = job, out
        self._lock, self._runners, self._drafts = lock, runners, Drafts(out, fresh=fresh)
        self._checkpoint, self._depth = out / PRIVATE / "checkpoint.json", 0

    @property
    def runner(self) -> Runner:
        """For work on the observations; the cluster starts on first use."""
        if attributes := read_attributes(self._drafts.latest(_STORE)):
            return self._runners.get(small=is_small(attributes["summary"]["nodes"]))
        return self._runners.get(small=has_small_sources(self.job))

    @contextmanager
    def together(self) -> Iterator[None]:
        """The results of the steps inside replace earlier ones only if all of them succeed."""
        self._depth += 1
        try:
            yield
        except InputError:
            with suppress(InputError):
                self._lock.check()  # or the drafts are another command's
                self._drafts.discard_if_unfitted()
            raise
        finally:
            self._depth -= 1
        if not self._depth:
            self._lock.check()
            self._drafts.publish()

    def check_targets(self) -> None:
        checks.check_targets(self.job)
        checks.check_target_files(self.job, self.out)

    def targets(self, store: ObservationStore) -> Targets:
        return checks.resolve_targets(self.job, store)

    def observations(
        self, *, to_fit: bool = False, by_latest_method: bool = False
    ) -> ObservationStore:
        """A store that matches the job's inputs. `to_fit` refuses early one too large to fit."""
        origin, old = fingerprints.origin_of(self.job), self._stored()

        def is_current(location: Location) -> bool:
            made = read_attributes(location).get("origin", {})
            return (
                "appended" not in made
                and (made.get("method") == origin["method"] or not by_latest_method)
                and fingerprints.has_same_inputs(made, origin, self.job)
                and ObservationStore.open(location).is_whole()
            )

        with self.together():
            if self._drafts.finished(_STORE, is_current):
                log.info("%s is up to date.", _STORE)
                made = read_attributes(self._drafts.latest(_STORE))["origin"]
                if made.get("method") != origin["method"]:
                    log.info("An earlier release read it. `scalefuse ingest` would read it again.")
            else:
                checks.check_store(self.job, self.out / _STORE)
                runner = self._runners.get(small=has_small_sources(self.job))
                check_rows = checks.row_limit(self.job) if to_fit else lambda _: None
                if to_fit:
                    compile_while_reading(runner)
                place = self._drafts.place(_STORE)
                ingest(self.job, place, runner, origin=origin, home=self.out, check_rows=check_rows)
            store = ObservationStore.open(self._drafts.latest(_STORE))
            if old is not None and store.location != old.location:
                self._succeed(old, store)
        return ObservationStore.open(self._drafts.latest(_STORE))

    def _stored(self) -> ObservationStore | None:
        """The finished store. A model of an earlier release is tied to it before it can change."""
        if read_attributes(self.out / _STORE).get("scalefuse_format") != "observations":
            return None
        store = ObservationStore.open(self.out / _STORE)
        kept_model.adopt_model(self.job, store, self._drafts)
        return store

    def _succeed(self, old: ObservationStore, draft: ObservationStore) -> None:
        """Refuse a loss, and tell later steps what has changed."""
        days = checks.compare_stores(self.job, old, draft, self._runners)
        if len(days):
            draft.amended(revisions=old.revisions_with(int(days[0]), draft.origin))
        else:
            draft.amended(revisions=old.revisions())
            if old.identity != draft.identity:
                kept_model.hand_model_on(self.job, old, draft, self._drafts)

    def append_observations(self) -> ObservationStore:
        """Take into the store whatever is new or revised in the sources' files."""
        store = self._stored() or ObservationStore.open(self.out / _STORE)
        with listing_once():
            appended, updates = fingerprints.origin_of(self.job, appended=True), self.job.updates
            origin = appended if "appended" in store.origin else fingerprints.origin_of(self.job)
            self._refuse_other_settings(store, origin)
            update = Update.plan(self.job, store, appended, origin)
        # A store without an archive knows no single file, but may know them all together.
        is_whole = "appended" not in store.origin and "method" not in store.origin
        if (update.is_idle and not updates.reread) or (
            is_whole and fingerprints.has_same_inputs(store.origin, origin, self.job)
        ):
            log.info("%s is up to date.", _STORE)
            return store
        files = {file for piece in update.pieces for file in piece.piece.files}
        # Days that are read again come from the archive, however few the new files.
        is_light = are_small(list(files)) and is_small(updating.recent_nodes(store, updates.reread))
        runner = self._runners.get(small=is_light)
        return update.carry_out(runner, reread=updates.reread, drop_days=updates.drop_days)

    def _refuse_other_settings(self, store: ObservationStore, origin: Mapping[str, Any]) -> None:
        free = ["domain.end", *(f"sources.{name}.drop_wild" for name in self.job.sources)]
        before, now = (
            made.get("rows", {}) | made.get("reading", {}) | dict.fromkeys(free)
            for made in (store.origin, origin)
        )
        if difference := first_difference(before, now):
            raise InputError(
                f"{store.location} was made {difference}. Restore the job, or leave out --append."
            )

    def fit(self, store: ObservationStore, *, by_latest_method: bool = False) -> FittedModel:
        check_model_file(self.out / _MODEL)
        method = kept_model.fitting_method(self.job, store, self._drafts)
        method = FITTING_METHOD if method is None or by_latest_method else method
        made_from = kept_model.model_receipt(self.job, store, method)
        with self.together():
            if self._drafts.has_file(_MODEL, made_from):
                log.info("%s is up to date.", _MODEL)
                if method < FITTING_METHOD:
                    log.info("An earlier release fitted it. `scalefuse fit` would fit it again.")
                kept_model.follow_covariates(self.job, self._drafts, made_from)
                for warning in read_json(self._drafts.latest(_MODEL))["warnings"]:
                    if not warning.startswith(reach.PREFIX):  # reading the model renews those
                        log.warning(warning)
            else:
                content = model_bytes(self._estimate(store))
                self._drafts.write_file(_MODEL, content, kept_model.model_receipt(self.job, store))
        # Read back, so that predictions have the same bits whether or not the fit was skipped.
        return fitted_model(read_model(self._drafts.latest(_MODEL), store, self.job))

    def _estimate(self, store: ObservationStore) -> FittedModel:
        checks.check_neighbors(self.job, len(store))
        if self._drafts.fresh:
            self._checkpoint.remove()
        fitted = fit_with_checkpoints(
            self.job,
            store,
            self._runners.get(small=is_small(int(store.summary.nodes))),
            self._checkpoint,
            fingerprints.of_fit(self.job, store),
            before_saving=self._lock.check,
        )
        steps = counted(fitted.iterations, "step")
        log.info("Log-likelihood %.3f after %s.", fitted.log_likelihood, steps)
        return fitted

    def saved_model(self) -> FittedModel:
        """The folder's model and observations, if they still fit the job's settings."""
        if not (self.out / _MODEL).exists():
            raise InputError(f"{self.out / _MODEL} does not exist. Run `scalefuse fit` first.")
        store = ObservationStore.open(self.out / _STORE)
        fitted = fitted_model(read_model(self.out / _MODEL, store, self.job))
        kept_model.adopt_model(self.job, store, self._drafts)
        now = row_settings(self.job)
        if difference := first_difference(store.origin.get("rows", now), now):
            raise InputError(f"{store.location} was made {difference}. Run `scalefuse ingest`.")
        return fitted

    def predict(self, fitted: FittedModel, targets: Targets, *, append: bool = False) -> None:
        """With `append`, a map that exists keeps its layers before the first change."""
        writer = TargetWriter(self.job, fitted, self._drafts, partial(self.runner_of, fitted))
        is_judged = fitted.treatment.watch is None or fitted.treatment.seen == fitted.store.identity
        left_out = suspect_readings(fitted, None if is_judged else writer.runner_for(0))
        for warning in () if is_judged else in_words(left_out):
            log.warning(warning)
        extensions: list[Callable[[], None]] = []
        overturned = suspects.overturned(left_out, self.out) if append else None
        with self.together():
            for name, target in targets.items():
                with naming(f"targets.{name}"):
                    if (
                        overturned is not None
                        and isinstance(target, GridTarget)
                        and writer.can_extend(name, target)
                    ):
                        extensions.append(writer.prepare_extension(name, target, overturned))
                    else:
                        writer.write(name, target, overturned)
        for extend in extensions:
            extend()
        suspects.write_suspects(left_out, self.out)

    def fit_alone(self) -> None:
        with self.together():
            self.fit(self.observations(to_fit=True), by_latest_method=True)

    def predict_alone(self, *, append: bool = False) -> None:
        self.check_targets()
        fitted = self.saved_model()
        checks.warn_of_changed_inputs(self.job, fitted.store)
        targets = self.targets(fitted.store)
        self.predict(self.up_to_date(fitted) if append else fitted, targets, append=append)

    def up_to_date(self, fitted: FittedModel) -> FittedModel:
        return updating.brought_up_to_date(self.job, fitted, self.out, self._runner_for)

    def _runner_for(self, nodes: int) -> Runner:
        return self._runners.get(small=is_small(nodes))

    def runner_of(self, fitted: FittedModel, predictions: int = 0) -> Runner:
        nodes = int(updating.store_at_work(fitted).summary.nodes)
        return self._runners.get(small=is_small(nodes, predictions))

    def everything(self, *, append: bool = False) -> None:
        """With `append`: new observations and new layers, from the saved model."""
        with listing_once() if append else nullcontext():  # a fit may outlast the files
            self._everything(append)

    def _everything(self, append: bool) -> None:
        from scalefuse.job.steps.reporting import write_report

        self.check_targets()
        check_model_file(self.out / _MODEL)
        if append:
            self.saved_model()  # refuses before anything is added
            targets = self.targets(self.append_observations())
            fitted = self.up_to_date(self.saved_model())
            self.predict(fitted, targets, append=True)
        else:
            with self.together():
                store = self.observations(to_fit=True)
                targets = self.targets(store)
                self.predict(self.fit(store), targets)
            fitted = self.saved_model()
            updating.forget_an_earlier_models_score(self.out)
        self._drafts.folder.remove()
        write_report(self.job, fitted, self.out, self.runner_of(fitted))


@contextmanager
def open_run(
    job: str,
    out: str,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    updates: Mapping[str, Any] | None = None,
) -> Iterator[Run]:
    """Read the job, and claim and lock the folder. With `fresh`, no step is skipped.

    `updates` overrides keys of the job's section of that name.
    """
    location = Location.of(job)
    parsed = read_job(location)
    parsed = parsed.model_copy(update={"updates": parsed.updates.model_copy(update=updates)})
    folder = Location.of(out, parsed.output.storage_options)
    check_folder(folder)
    folder = folder.patient()
    # The cluster stops before the lock is released.
    with _stopping_on_sigterm(), occupy(folder) as lock, naming(location), ExitStack() as stack:
        choice = {"workers": workers, "scheduler": scheduler, "cluster": parsed.cluster}
        yield Run(parsed, folder, lock, Runners(stack, folder, **choice), fresh=fresh)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Unwind, so that worker jobs are cancelled and the lock is released at a wall time."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def stop(number: int, _: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # Slurm and shells may each send one
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        if signal.signal(signal.SIGTERM, signal.SIG_DFL) == signal.SIG_IGN:
            log.warning("stopped by SIGTERM. Run the same command again to resume.")
