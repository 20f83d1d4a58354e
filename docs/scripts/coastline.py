"""Write the built-in coastline from `land-50m.json` of the npm package world-atlas 2.0.2.

python -m docs.scripts.coastline land-50m.json
"""

import json
import sys
from pathlib import Path

import numpy as np

from scalefuse.report.coastline import FILE, STEPS_PER_DEGREE


def main() -> None:
    topology, lines = json.loads(Path(sys.argv[1]).read_text()), []
    scale, shift = (topology["transform"][key] for key in ("scale", "translate"))
    for arc in topology["arcs"]:
        points = np.cumsum(arc, axis=0) * scale + shift
        # Polygons are closed along the date line and round the pole, where there is no coast.
        is_edge = (np.abs(points[:, 0]) > 179.999) | (points[:, 1] < -89.9)
        is_cut = (is_edge[1:] & is_edge[:-1]) | (np.abs(np.diff(points[:, 0])) > 180)
        lines += [line for line in np.split(points, np.flatnonzero(is_cut) + 1) if len(line) > 1]
    whole = np.rint(np.vstack(lines) * STEPS_PER_DEGREE).astype(np.int32)
    moves = np.diff(whole.T, prepend=np.int32(0))
    np.savez_compressed(FILE, moves=moves, counts=np.array([*map(len, lines)], np.int32))


if __name__ == "__main__":
    main()
