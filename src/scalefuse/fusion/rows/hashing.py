"""Hashes that name places, sites and rows by their content, on any worker and in any order."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Ints
from scalefuse.geometry.crs import is_geographic, wrap_longitude
from scalefuse.geometry.footprints import Footprints
from scalefuse.store.rows import KEY_BITS

_DEGREE_DECIMALS = 10


def hash_columns(*columns: Array) -> Ints:
    """A `KEY_BITS` hash per row of 64-bit columns, by SplitMix64's mixing step."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state = (state ^ np.ascontiguousarray(column).view(np.uint64)) + np.uint64(
            0x9E3779B97F4A7C15
        )
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
        state ^= state >> np.uint64(31)
    return (state >> np.uint64(64 - KEY_BITS)).astype(np.int64)


def _hash_text(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=7).digest())


def normalised(footprints: Footprints) -> Footprints:
    """The same bits for the same place, whichever way its longitude was written."""
    if not is_geographic(footprints.crs) or footprints.shape == "polygon":
        return footprints
    x = wrap_longitude(np.round(wrap_longitude(footprints.x), _DEGREE_DECIMALS))
    y, width, height = (
        np.round(a, _DEGREE_DECIMALS) for a in (footprints.y, footprints.width, footprints.height)
    )
    return replace(footprints, x=x, y=y, width=width, height=height)


def hash_places(footprints: Footprints) -> Ints:
    geometry = [footprints.x, footprints.y, footprints.width, footprints.height]
    columns: list[Array] = [column + 0.0 for column in geometry]  # -0.0 becomes 0.0
    if footprints.outlines is not None:
        columns.append(
            np.array([_hash_text(outline.wkb_hex) for outline in footprints.outlines], np.int64)
        )
    return hash_columns(*columns)


def hash_sites(source: str, places: Ints, names: Array | None) -> Ints:
    """By name where there is one, else by place."""
    if names is not None:
        codes, distinct = pd.factorize(names)
        hashes = np.array(
            [*(_hash_text(str(name)) if name != "" else 0 for name in distinct), 0], np.int64
        )
        places = np.where(hashes[codes] != 0, hashes[codes], places)
    return hash_columns(places, np.full(len(places), _hash_text(source)))
