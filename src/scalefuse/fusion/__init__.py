"""The multiscale Gaussian process: ingest, likelihood, fit and prediction."""
