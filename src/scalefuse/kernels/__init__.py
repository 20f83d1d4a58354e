"""Compiled loops: arrays in, arrays out. Serial and free of the GIL."""
