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
    add_weights,
    fill_slopes,
    fill_values,
    number_place_pairs,
)
from scalefuse.kernels.covariance.pair_covariance import pair_covariances
from scalefuse.kernels.covariance.pairs import index_pairs, order_by_size, use_stand_ins
from scalefuse.kernels.covariance.records import fill_records
from scalefuse.kernels.kriging.tiles import krige_tiles
from scalefuse.kernels.search.maxmin import order_maxmin
from scalefuse.kernels.search.nearest import box_is_needed, improve_nearest
from scalefuse.kernels.search.tree import build_tree, points_in_boxes
from scalefuse.kernels.vecchia.conditionals import sum_conditionals
from scalefuse.kernels.vecchia.greedy import choose_greedily
from scalefuse.kernels.vecchia.point_conditionals import sum_point_conditionals
from scalefuse.kernels.vecchia.sparse import multiply, solve_factor

# An argument is a letter and its dimensions: double, single, long or int, or `r` for the real type
# in use. `l?` is a vector in single precision and None in double.
_ARGUMENTS = {
    build_tree: "d2 l1 l1 l1 l2 d2 l2",
    box_is_needed: "d2 l0 l0 d2 l1 d2",
    improve_nearest: "d2 l2 l2 d2 l2 d2 l1 l0 d2 l3",
    order_maxmin: "d2 l1 l2 d2 l0 l1",
    points_in_boxes: "d2 l2 d2 d2 l1 l1",
    fill_records: "d2 l1 l1 l1 d1 d2 d2 d2 r2",
    choose_greedily: "l1 l2 s2 d1 d2 d3 s1 s2 s2 l2",
    index_pairs: "i2 l0 i2 i1 i1",
    use_stand_ins: "i1 i1 d2",
    order_by_size: "i1 i1 l1 i1",
    pair_covariances: "i1 i1 i1 r2 l1 l1 l1 d1 d2 d3 d2 l2 l2 d1 r2 r1 r1 r1 r2",
    number_place_pairs: "i2 l1 i2 i1 i1",
    fill_values: "i2 l1 l1 i2 d2 d2 d1 d1",
    fill_slopes: "i2 l1 l1 i2 d2 d2 l1 d2",
    add_weights: "i2 l1 l1 i2 d2 d3 d2 d1",
    sum_conditionals: "i2 i2 d1 r2 d2 l1 d2 d3 d3 d2 d1 d3 d2 d1 d1",
    sum_point_conditionals: "i2 d2 b0 d2 d3 l2 l2 d3 d2 d4 d3 d1 d3 d1 d2",
    multiply: "l1 i1 d1 d2 d2",
    solve_factor: "l1 l1 i1 d1 b0 d2",
    krige_tiles: "i2 i2 i2 d1 r2 l1 l1 l1 d2 l1 l1 d1 r2 l1 l1 d0 l? d2 d3 d2 d3 r1 r2 r2 r2 "
    "d2 d2 d2",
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
    words = _ARGUMENTS[_BY_NAME[name]].replace("r", "s" if single else "d")
    words = words.replace("l?", "l1" if single else "none")
    return _BY_NAME[name], tuple(map(_type, words.split()))


def _type(word: str) -> Any:
    if word == "none":
        return types.none
    element, dimensions = _ELEMENTS[word[0]], int(word[1])
    return types.Array(element, dimensions, "C") if dimensions else element


def every_name() -> list[str]:
    singles = [f"{kernel.__name__}:single" for kernel, words in _ARGUMENTS.items() if "r" in words]
    return [*_BY_NAME, *singles]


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
