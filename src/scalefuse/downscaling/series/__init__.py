"""Downscaling along one axis: profiles and time series."""
