"""Readings that are not Gaussian. Start with `propagation.py`."""
