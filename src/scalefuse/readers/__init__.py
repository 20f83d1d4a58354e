"""Read sources, covariates and targets from the files that people have."""

from scalefuse.readers.options import CovariateOptions, SourceOptions, TargetOptions
from scalefuse.readers.raster import Raster
from scalefuse.readers.raster_files import grid_of, open_raster
from scalefuse.readers.readings import Piece, Readings, Window, concatenate
from scalefuse.readers.sites import Sites, read_sites
from scalefuse.readers.sources import open_source, read_source, source_files, source_grid
from scalefuse.readers.table import Table
from scalefuse.readers.table_files import read_table
from scalefuse.readers.table_roles import XY_IN_METRES, default_beside

__all__ = [
    "XY_IN_METRES",
    "CovariateOptions",
    "Piece",
    "Raster",
    "Readings",
    "Sites",
    "SourceOptions",
    "Table",
    "TargetOptions",
    "Window",
    "concatenate",
    "default_beside",
    "grid_of",
    "open_raster",
    "open_source",
    "read_sites",
    "read_source",
    "read_table",
    "source_files",
    "source_grid",
]
