"""Footprints become rows with nodes, covariates and hashes. Start at `build.py`."""
