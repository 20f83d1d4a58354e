"""Units, coordinate systems, grids, footprints and their nodes."""
