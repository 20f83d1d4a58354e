"""Kriging of tiles of targets. Start at `tiles.py`."""
