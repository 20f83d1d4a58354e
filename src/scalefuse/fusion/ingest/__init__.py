"""Sources become an observation store. Start at `pipeline.py`."""
