"""Covariances between rows, from the kernels. Start at `covariances.py`."""
