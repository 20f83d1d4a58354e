"""`scalefuse validate`."""

from typing import Annotated, Any

import typer

from scalefuse.cli.options import JobFile, OutFolder, Scheduler, Workers


def validate(
    job: JobFile,
    out: OutFolder,
    hold_out: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND", help="sites, blocks, source or forecast; repeat for more."),
    ] = None,
    folds: Annotated[int | None, typer.Option(help="Groups of sites or blocks.")] = None,
    refit: Annotated[
        bool | None,
        typer.Option(
            "--refit/--no-refit", help="Fit in each fold, or once to all data: quick, optimistic."
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Score held-out observations, beside baselines, into DIR/validation.csv.

    The options override the job's [validation] section.
    """
    from scalefuse.job.steps.run import open_run
    from scalefuse.job.steps.validating import write_validation
    from scalefuse.validation.spec import Validation

    options = {"hold_out": hold_out, "folds": folds, "refit": refit}
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    Validation(**given)  # a fault in these is not the job file's
    with open_run(job, out, workers=workers, scheduler=scheduler) as run:
        spec = Validation(**run.job.validation.model_dump() | given)
        print(write_validation(run.job, run.observations(), spec, run.out, run.runner))
