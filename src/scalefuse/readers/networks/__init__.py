"""Station networks' own file layouts. Start at `ismn.py`."""
