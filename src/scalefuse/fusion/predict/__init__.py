"""Targets become means and standard deviations. Start at `predictor.py`, then `outputs.py`."""
