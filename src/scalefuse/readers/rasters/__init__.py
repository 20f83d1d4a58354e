"""Covariates and other rasters that are read by the tile. Start at `raster.py`."""
