"""What a job asks for, and the numbers behind it. Start at `spec.py`, then `parameters.py`."""
