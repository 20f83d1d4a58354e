"""`scalefuse simulate`."""

from typing import Annotated

import typer

from scalefuse.cli.options import JobFile, OutFolder, Scheduler, Workers


def simulate(
    job: JobFile,
    out: OutFolder,
    draws: Annotated[int, typer.Option(min=1, help="The size of the ensemble.")] = 100,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same draws.")] = 0,
    target: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A target of the job; repeat.", show_default="all"),
    ] = None,
    threshold: Annotated[
        list[float] | None,
        typer.Option(metavar="VALUE", help="Give the probability of exceeding it; repeat."),
    ] = None,
    basins: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Total grids over these polygons.", show_default="whole grid"
        ),
    ] = None,
    basins_crs: Annotated[
        str | None, typer.Option(metavar="CRS", help="Theirs, if they state none or a wrong one.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    append: Annotated[
        bool, typer.Option("--append", help="Keep the draws' earlier layers, and continue them.")
    ] = False,
) -> None:
    """Draw joint fields from DIR/model.json, into DIR/simulation/NAME/ for each target."""
    from scalefuse.job.steps.run import open_run
    from scalefuse.job.steps.simulating import simulate_job
    from scalefuse.simulation.ensemble import Draws

    options = Draws(draws=draws, seed=seed, thresholds=threshold or [])
    with open_run(job, out, workers=workers, scheduler=scheduler) as run:
        simulate_job(run, target or [], options, basins, basins_crs, append=append)
