"""The order of the observations, and what each is conditioned on. Start at `partition.py`."""
