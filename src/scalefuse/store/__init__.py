"""Zarr in and out."""
