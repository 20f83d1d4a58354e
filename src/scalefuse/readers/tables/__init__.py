"""Tables of values, sites and targets. Start at `table_source.py`."""
