"""`scalefuse report`."""

from scalefuse.cli.options import JobFile, OutFolder, Scheduler, Workers


def report(
    job: JobFile, out: OutFolder, workers: Workers = None, scheduler: Scheduler = None
) -> None:
    """Write DIR/report.html from the model, maps and scores that DIR holds."""
    from scalefuse.job.steps.reporting import write_report
    from scalefuse.job.steps.run import open_run

    with open_run(job, out, workers=workers, scheduler=scheduler) as run:
        write_report(run.job, run.saved_model(), run.out, run.runner)
