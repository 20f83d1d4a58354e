"""Natural Earth's coastline at 1:50 million. `coastline.txt` has its credit."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

FILE, STEPS_PER_DEGREE = Path(__file__).with_suffix(".npz"), 200
NARROWEST_MAP = 200e3
"""In metres. The line can be some kilometres off, which would mislead on a smaller map."""


def coastline() -> Any:
    """Shapely lines in longitude and latitude."""
    with np.load(FILE) as stored:
        points, counts = stored["moves"].cumsum(axis=1).T / STEPS_PER_DEGREE, stored["counts"]
    return shapely.linestrings(points, indices=np.repeat(np.arange(len(counts)), counts))
