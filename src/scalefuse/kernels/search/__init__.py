"""The k-d tree, and searches in it. Start at `tree.py`."""
