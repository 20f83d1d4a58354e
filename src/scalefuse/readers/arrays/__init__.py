"""Grids, swaths and series in netCDF, HDF5, Zarr and GeoTIFF. Start at `array_source.py`."""
