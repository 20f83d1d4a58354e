"""The terms of the likelihood. Start at `conditionals.py`."""
