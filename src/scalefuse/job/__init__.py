"""The job file and what is done with it. Start at `schema.py`, then `api.py` or `steps/run.py`."""
