"""How rows get from fragments to blocks. What grows with the rows stays in the staging folder."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.ingest.block_tree import Blocking
from scalefuse.fusion.ingest.staging import Fragment, centres_of
from scalefuse.fusion.rows.build import RowMaker
from scalefuse.geometry.supports import offsets_of
from scalefuse.location import Location
from scalefuse.store.columns import Columns, pack_columns, take_rows, unpack_columns

NODES_PER_ROW_OF_WORK = 16
_ROWS_FULLY_SAMPLED, _LEAST_SAMPLE_SHARE = 128_000_000, 1 / 8
_SHARES, _BYTES_PER_SHARE = "shares", 3 * 8


def set_sample_aside(fragment: Fragment, folder: Location) -> Fragment:
    if fragment.rows:
        (folder / f"{fragment.name}-sample").write_bytes(fragment.sample.tobytes())
    return replace(fragment, sample=np.empty((0, 4)))


def choose_blockings(
    fragments: list[Fragment], folder: Location, maker: RowMaker
) -> dict[bool, Blocking]:
    """One for points, and one for wider supports."""
    rows = sum(fragment.rows for fragment in fragments)
    share = float(np.clip(_ROWS_FULLY_SAMPLED / rows, _LEAST_SAMPLE_SHARE, 1))
    blockings, first_block = {}, 0
    for areal in sorted({fragment.shape != "point" for fragment in fragments}):
        alike = [fragment for fragment in fragments if (fragment.shape != "point") == areal]
        samples = [_sample(fragment, folder, share) for fragment in alike]
        counts = np.array([len(sample) for sample in samples])
        weights = np.repeat([_work(fragment, maker) for fragment in alike] / counts, counts)
        blockings[areal] = Blocking.of(np.concatenate(samples), weights, first_block)
        first_block = blockings[areal].blocks.stop
    return blockings


def _sample(fragment: Fragment, folder: Location, share: float) -> Floats:
    """It is in random order, so its first rows are a sample too."""
    whole = np.frombuffer((folder / f"{fragment.name}-sample").read_bytes()).reshape(-1, 4)
    return whole[: math.ceil(share * len(whole))].copy()


def _work(fragment: Fragment, maker: RowMaker) -> float:
    """In rows; those with very many nodes count for more."""
    nodes = (
        (fragment.pixel_size / maker.node_spacing) ** 2
        if isinstance(maker.node_spacing, float)
        else 1
    )
    steps = fragment.spans[1] / maker.features.step.astype(np.int64) if maker.features.step else 1
    return fragment.rows * float(
        np.clip(max(nodes, 1) * np.clip(steps, 1, 32) / NODES_PER_ROW_OF_WORK, 1, 64)
    )


def sort_fragment(fragment: Fragment, folder: Location, blockings: dict[bool, Blocking]) -> None:
    """Writes a copy sorted by block, and each block's number with its first and last byte."""
    columns = unpack_columns((folder / fragment.name).read_bytes())
    blocks = blockings[fragment.shape != "point"].assign(centres_of(columns), columns["key"])
    distinct, counts = np.unique(blocks, return_counts=True)
    runs = np.split(np.argsort(blocks, kind="stable"), np.cumsum(counts)[:-1])
    packed = [pack_columns(take_rows(columns, rows)) for rows in runs]
    offsets = offsets_of(np.array([len(part) for part in packed]))
    contents = np.column_stack([distinct, offsets[:-1], offsets[1:]]).astype(np.int64)
    (folder / f"{fragment.name}-sorted").write_bytes(b"".join(packed))
    (folder / f"{fragment.name}-contents").write_bytes(contents.tobytes())


def list_shares(fragments: list[Fragment], folder: Location) -> Ints:
    """Writes, block after block, where its rows lie. Returns where each block's part starts."""
    contents = [_table((folder / f"{f.name}-contents").read_bytes()) for f in fragments]
    numbers = np.repeat(np.arange(len(fragments)), [len(table) for table in contents])
    shares = np.concatenate(contents)
    del contents
    order, counts = np.argsort(shares[:, 0], kind="stable"), np.bincount(shares[:, 0])
    shares[:, 0] = numbers
    (folder / _SHARES).write_bytes(shares[order].tobytes())
    return offsets_of(counts[counts > 0])


@dataclass(frozen=True)
class SortedFragments:
    fragments: list[Fragment]
    folder: Location

    def read(self, first_share: int, end_share: int) -> list[tuple[Fragment, Columns]]:
        """One block's rows, and no other's."""
        span = first_share * _BYTES_PER_SHARE, end_share * _BYTES_PER_SHARE
        found = []
        for number, start, stop in _table((self.folder / _SHARES).read_bytes(*span)).tolist():
            fragment = self.fragments[number]
            packed = (self.folder / f"{fragment.name}-sorted").read_bytes(start, stop)
            found.append((fragment, unpack_columns(packed)))
        return found


def _table(content: bytes) -> Ints:
    return np.frombuffer(content, np.int64).reshape(-1, 3)
