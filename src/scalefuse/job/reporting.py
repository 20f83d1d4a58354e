"""The report of a run."""

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.fitted import FittedModel
from scalefuse.job.schema import Job
from scalefuse.location import Location


def write_report(job: Job, fitted: FittedModel, out: Location, runner: Runner) -> None:
    """Write `report.html` from what the folder holds."""
