"""Sums of plane waves at nodes. Nodes that share a place share its sines and cosines."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.simd import lane, lanes_of, load, repeat


@kernel
def add_waves(
    places: Floats,
    starts: Ints,
    times: Ints,
    rows: Ints,
    weights: Floats,
    frequencies: Floats,
    in_time: Floats,
    sums: Floats,
) -> None:
    """Add each node's weighted field to its row. Place i has nodes `starts[i]:starts[i + 1]`.

    `frequencies` (3, waves) are turns per metre. `in_time[t]`, in single precision, holds the
    factors of all cosines and then of all sines. The waves number a multiple of 32.
    """
    waves, lanes = frequencies.shape[1], lanes_of(in_time)
    turns, in_space = np.empty(waves, np.float32), np.empty(2 * waves, np.float32)
    for i in range(len(places)):
        x, y, z = places[i, 0], places[i, 1], places[i, 2]
        for k in range(waves):
            phase = x * frequencies[0, k] + y * frequencies[1, k] + z * frequencies[2, k]
            turns[k] = phase - np.rint(phase)
        _cosines_and_sines(turns, in_space[:waves], in_space[waves:])
        for node in range(starts[i], starts[i + 1]):
            row = times[node] * 2 * waves
            a = b = c = d = repeat(in_time, 0.0)
            for k in range(0, 2 * waves, 4 * lanes):
                a += load(in_space, k) * load(in_time, row + k)
                b += load(in_space, k + lanes) * load(in_time, row + k + lanes)
                c += load(in_space, k + 2 * lanes) * load(in_time, row + k + 2 * lanes)
                d += load(in_space, k + 3 * lanes) * load(in_time, row + k + 3 * lanes)
            pack, total = (a + b) + (c + d), 0.0
            for k in range(lanes):
                total += lane(pack, k)
            sums[rows[node]] += weights[node] * total


@inlined
def _cosines_and_sines(turns: Floats, cosines: Floats, sines: Floats) -> None:
    """From the series of the half angle, which err by under 1e-5 up to half a turn."""
    f = np.float32
    for k in range(len(turns)):
        x = turns[k] * f(np.pi)
        u = x * x
        s = x * (f(1) + u * (f(-1 / 6) + u * (f(1 / 120) + u * (f(-1 / 5040) + u * f(2.7e-6)))))
        c = f(1) + u * (f(-1 / 2) + u * (f(1 / 24) + u * (f(-1 / 720) + u * f(2.413e-5))))
        cosines[k], sines[k] = c * c - s * s, f(2) * s * c
