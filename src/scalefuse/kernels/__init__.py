"""Loops compiled by numba: arrays in, arrays out. These are not covariance functions.

Start reading at `layout.py`, which names the columns of the arrays, and at `simd.py`.
"""
