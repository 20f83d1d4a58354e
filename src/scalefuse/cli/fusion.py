"""`run` and its steps."""

from typing import Annotated

import typer

from scalefuse.cli.options import JobFile, OutFolder, Scheduler, Workers


def demo(
    out: Annotated[
        str, typer.Option(metavar="DIR", help="The folder to write.")
    ] = "scalefuse-demo",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate a region and fuse it; writes the report, and a job file to edit."""
    from scalefuse.job.demo import write_demo

    run(write_demo(out), out, workers, scheduler)


def run(job: JobFile, out: OutFolder, workers: Workers = None, scheduler: Scheduler = None) -> None:
    """Ingest, fit, predict and report."""
    from scalefuse.job.steps import open_run

    with open_run(job, out, workers=workers, scheduler=scheduler) as steps:
        steps.everything()


def ingest(
    job: JobFile, out: OutFolder, workers: Workers = None, scheduler: Scheduler = None
) -> None:
    """Read the sources into DIR/observations.zarr."""
    from scalefuse.job.steps import open_run

    with open_run(job, out, workers=workers, scheduler=scheduler) as steps:
        steps.ingest()


def fit(job: JobFile, out: OutFolder, workers: Workers = None, scheduler: Scheduler = None) -> None:
    """Estimate the parameters, into DIR/model.json."""
    from scalefuse.job.steps import open_run

    with open_run(job, out, workers=workers, scheduler=scheduler) as steps:
        steps.fit(steps.observations())


def predict(
    job: JobFile, out: OutFolder, workers: Workers = None, scheduler: Scheduler = None
) -> None:
    """Predict the targets from DIR/model.json."""
    from scalefuse.job.steps import open_run

    with open_run(job, out, workers=workers, scheduler=scheduler) as steps:
        steps.check_targets()
        fitted = steps.saved_model()
        steps.predict(fitted, steps.targets(fitted.store))
