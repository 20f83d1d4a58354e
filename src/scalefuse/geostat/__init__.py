"""Covariance families, variograms and dense kriging."""
