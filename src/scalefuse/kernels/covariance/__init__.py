"""Covariances of supports, and their derivatives. Start at `pair_covariance.py`."""
