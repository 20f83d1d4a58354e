"""Compile kernels before they are called, on the cores that are idle.

`python -m scalefuse.kernels.ahead` compiles all of fusion's, as for a container image.
"""

import atexit
import gc
import os
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from numba import types

from scalefuse.kernels.compile import is_wanting
from scalefuse.kernels.covariance.lags import (
    Lookup,
    add_weights,
    fill_slopes,
    fill_table,
    number_place_pairs,
)
from scalefuse.kernels.covariance.outlines import fill_outlines
from scalefuse.kernels.covariance.pair_covariance import pair_covariances
from scalefuse.kernels.covariance.pairs import index_pairs, order_by_size, use_stand_ins
from scalefuse.kernels.covariance.records import fill_records
from scalefuse.kernels.kriging.by_place import TargetLookup, number_target_pairs
from scalefuse.kernels.kriging.tiles import ByNodes, krige_tiles
from scalefuse.kernels.search.distinct import hash_patterns, keep_distinct, number_distinct
from scalefuse.kernels.search.maxmin import order_maxmin
from scalefuse.kernels.search.nearest import Columns, box_is_needed, improve_nearest
from scalefuse.kernels.search.tree import build_tree, points_in_boxes
from scalefuse.kernels.vecchia.adjoints import adjoint_vectors
from scalefuse.kernels.vecchia.conditionals import sum_conditionals
from scalefuse.kernels.vecchia.greedy import choose_greedily
from scalefuse.kernels.vecchia.point_conditionals import sum_point_conditionals
from scalefuse.kernels.vecchia.sparse import (
    multiply,
    products_at_entries,
    products_by_place,
    solve_factor,
)

# An argument is a letter and its dimensions: double, single, long or int, or `r` for the real type
# in use. Or it is one of the `_TUPLES`.
_ARGUMENTS = {
    build_tree: "d2 l1 l1 l1 l2 d2 l2",
    box_is_needed: "d2 l0 l0 d2 l1 d2",
    improve_nearest: "Columns d2 l1 l0 d2 l3",
    keep_distinct: "l3 l3",
    number_distinct: "l3 l2 l0 i2 l0",
    hash_patterns: "l1 l1 i2 l1 l1",
    order_maxmin: "d2 l1 l2 d2 l0 l1",
    points_in_boxes: "d2 l2 d2 d2 l1 l1",
    fill_records: "d2 l1 l1 l1 d1 d2 d2 d2 d2 r2",
    choose_greedily: "i2 s2 d1 d2 d3 s1 s2 s2 l2",
    index_pairs: "i2 l0 i2 i1 i1",
    use_stand_ins: "i1 i1 d2",
    order_by_size: "i1 i1 l1 d2 d0 i1",
    fill_outlines: "r2 l1 d1 r2 r2 d2",
    pair_covariances: "i1 l0 i1 i1 r2 r2 r2 l1 l1 l1 d1 d2 d3 d2 l2 l2 d1 r2 r1 r1 r1 r2",
    number_place_pairs: "i2 l1 i2 i1 i1",
    fill_table: "r2 l1 i1 d2 d2",
    fill_slopes: "i2 Lookup l1 d2",
    add_weights: "i2 Lookup d2 d3 d2 d1 d1",
    sum_conditionals: "i2 i2 d1 Lookup r2 d2 l1 d2 d2 d3 d2 d1 d3 d2 d1 d1",
    adjoint_vectors: "i2 l1 d2 Lookup l1 d2 d1 d3",
    products_by_place: "i2 d2 l1 d2 d2 i1 i1 d1",
    sum_point_conditionals: "i2 d2 b0 d2 d3 l2 l2 d3 d2 d4 d3 d1 d3 d1 d2",
    multiply: "l1 i1 d1 d2 d2",
    products_at_entries: "l1 i1 d2 d2 d1",
    solve_factor: "l1 l1 i1 d1 b0 d2",
    number_target_pairs: "i2 l1 l1 l1 i2 i2",
    krige_tiles: "i2 i2 d1 Lookup d2 l1 l1 d2 l1 l1 d1 TargetLookup ByNodes "
    "l1 d0 d2 d3 d2 d2 l1 d2",
}
_TUPLES: dict[str, tuple[type, str]] = {
    "Columns": (Columns, "d2 l2 l2 d2 l2"),
    "Lookup": (Lookup, "l1 l1 i2 d2 d2 d1"),
    "TargetLookup": (TargetLookup, "l1 d1 i2 d2 d1"),
    "ByNodes": (ByNodes, "i2 r2 l1 r2 l1 l1 d2 d3 r1 r2 r2 r2"),
}
_ELEMENTS = {
    "d": types.float64, "s": types.float32, "l": types.int64, "i": types.int32, "b": types.boolean,
}  # fmt: skip
_BY_NAME = {kernel.__name__: kernel for kernel in _ARGUMENTS}
_MOST_HELPERS = 4
_helpers: list[subprocess.Popen[bytes]] = []


def version(name: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel and its types, for a name such as `krige_tiles` or `krige_tiles:single`."""
    name, _, single = name.partition(":")
    return _BY_NAME[name], _types(_ARGUMENTS[_BY_NAME[name]], "s" if single else "d")


def _types(words: str, real: str) -> tuple[Any, ...]:
    def of(word: str) -> Any:
        if word in _TUPLES:
            return types.NamedTuple(_types(_TUPLES[word][1], real), _TUPLES[word][0])
        element, dimensions = _ELEMENTS[word[0].replace("r", real)], int(word[1])
        return types.Array(element, dimensions, "C") if dimensions else element

    return tuple(map(of, words.split()))


def every_name() -> list[str]:
    singles = [name for name in _BY_NAME if version(f"{name}:single") != version(name)]
    return [*_BY_NAME, *(f"{name}:single" for name in singles)]


def compile_ahead(names: Iterable[str], cores: int) -> None:
    """Start helpers on all cores but one, and return. Names come in the order of their use.

    This process compiles what it calls, from the front; the helpers work from the back.
    """
    _helpers[:] = [helper for helper in _helpers if helper.poll() is None]
    wanting = [name for name in names if cores > 1 and is_wanting(*version(name))]
    command = [sys.executable, "-P", "-m", __name__, *reversed(wanting)]
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with suppress(OSError):  # what no helper compiles is compiled when it is called
        for _ in range(min(cores - 1, len(wanting), _MOST_HELPERS)):
            _helpers.append(subprocess.Popen(command, env=environment, **quiet))


@atexit.register
def _stop_helpers() -> None:
    for helper in _helpers:
        helper.kill()
        helper.wait()


def _compile_unclaimed(names: list[str]) -> None:
    gc.disable()  # a tenth of the compiler's time, in a process that soon ends
    for kernel, signature in map(version, names):
        if is_wanting(kernel, signature):
            with kernel._cache.turn(0) as is_free:
                if is_free:
                    type(kernel).compile(kernel, signature)


if __name__ == "__main__":
    _compile_unclaimed(sys.argv[1:] or every_name())
