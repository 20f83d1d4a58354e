"""Names, numbers, times and rows as people write them. Start at `delimited.py`."""
