"""The likelihood and its derivatives, summed over partitions. Start at `evaluation.py`."""
