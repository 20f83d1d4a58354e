"""The job file and the steps of a run."""
