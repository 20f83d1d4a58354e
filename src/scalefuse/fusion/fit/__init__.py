"""Estimating the parameters. Start at `fitting.py`."""
