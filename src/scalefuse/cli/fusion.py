"""`run` and its steps."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Annotated

import typer

from scalefuse.cli.options import (
    Append,
    DropDays,
    Fresh,
    JobFile,
    OutFolder,
    Reread,
    Scheduler,
    Workers,
)
from scalefuse.errors import InputError

if TYPE_CHECKING:
    from scalefuse.job.steps.run import Run


def demo(
    out: Annotated[
        str, typer.Option(metavar="DIR", help="The folder to write.")
    ] = "scalefuse-demo",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate a region and fuse it; writes the report, and a job file to edit."""
    from scalefuse.job.init.demo import write_demo

    run(write_demo(out), out, workers, scheduler)


def run(
    job: JobFile,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The folder, or URL, of the results.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    append: Append = False,
    fresh: Fresh = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print counts, memory and output size.")
    ] = False,
    reread: Reread = None,
    drop_days: DropDays = False,
) -> None:
    """Ingest, fit, predict and report. The same command resumes a run that was stopped."""
    if dry_run:
        from scalefuse.job.steps.dry_run import describe_run

        print(describe_run(job, out, workers=workers))
        return
    if out is None:
        raise InputError("give the folder of the results with --out DIR.")
    with _open(job, out, workers, scheduler, append, fresh, reread, drop_days) as steps:
        steps.everything(append=append)


def ingest(
    job: JobFile,
    out: OutFolder,
    workers: Workers = None,
    scheduler: Scheduler = None,
    append: Append = False,
    fresh: Fresh = False,
    reread: Reread = None,
    drop_days: DropDays = False,
) -> None:
    """Read the sources into DIR/observations.zarr."""
    with _open(job, out, workers, scheduler, append, fresh, reread, drop_days) as steps:
        if append:
            steps.append_observations()
        else:
            steps.observations(by_latest_method=True)


def fit(
    job: JobFile,
    out: OutFolder,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    drop_days: DropDays = False,
) -> None:
    """Estimate the parameters, into DIR/model.json. Ingests first if that is needed."""
    with _open(job, out, workers, scheduler, False, fresh, None, drop_days) as steps:
        steps.fit_alone()


def predict(
    job: JobFile,
    out: OutFolder,
    workers: Workers = None,
    scheduler: Scheduler = None,
    append: Append = False,
    fresh: Fresh = False,
) -> None:
    """Predict the targets from DIR/model.json."""
    with _open(job, out, workers, scheduler, append, fresh) as steps:
        steps.predict_alone(append=append)


def _open(
    job: str,
    out: str,
    workers: int | None,
    scheduler: str | None,
    append: bool,
    fresh: bool,
    reread: int | None = None,
    drop_days: bool = False,
) -> "AbstractContextManager[Run]":
    if append and fresh:
        raise InputError("--append keeps earlier results and --fresh replaces them. Give only one.")
    if reread and not append:
        raise InputError("--reread goes with --append; without that, every day is read again.")
    from scalefuse.job.steps.run import open_run

    given = {key: value for key, value in (("reread", reread), ("drop_days", drop_days)) if value}
    return open_run(job, out, workers=workers, scheduler=scheduler, fresh=fresh, updates=given)
