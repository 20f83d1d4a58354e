"""The multiscale Gaussian process. Its rooms are its stages, and each imports only earlier ones:

model, rows, ingest, covariance, neighbors, factor, effects, likelihood, predict, result, fit.

Start reading at `model/spec.py` for what a job says, and at `fit/fitting.py` for what is done.
"""
