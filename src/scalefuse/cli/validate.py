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
    fold_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column that gives each site's fold.")
    ] = None,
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
    from scalefuse.validation.results import scores_as_text
    from scalefuse.validation.spec import Validation

    options = {"hold_out": hold_out, "folds": folds, "fold_column": fold_column, "refit": refit}
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    Validation(**given)  # a fault in these is not the job file's
    with open_run(job, out, workers=workers, scheduler=scheduler) as run:
        keys = run.job.validation.model_dump()
        if folds or (hold_out and "sites" not in hold_out):
            keys["fold_column"] = None
        spec = Validation(**keys | given)
        result = write_validation(run.job, run.observations(), spec, run.out, run.runner)
        print(scores_as_text(result))
