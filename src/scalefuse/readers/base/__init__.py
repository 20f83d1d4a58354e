"""What all formats share: files, options and the readings returned. Start at `readings.py`."""
