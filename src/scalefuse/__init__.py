"""Fuse stations and satellite footprints, and predict at any scale."""
