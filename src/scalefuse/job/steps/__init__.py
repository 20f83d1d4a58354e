"""The steps of a run. Start at `run.py`."""
