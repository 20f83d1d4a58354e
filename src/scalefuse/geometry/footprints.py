"""Where a value was measured or is wanted, before it is cut into nodes."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import shapely
from numpy.typing import ArrayLike

from scalefuse.arrays import Array, Floats
from scalefuse.geometry.crs import metres_per_unit

Shape = Literal["point", "pixel", "disc", "cosmic-ray", "gaussian", "polygon"]


@dataclass(frozen=True)
class Footprints:
    """Many footprints of one shape, centred on `x` and `y` in `crs`.

    `width` and `height` are in units of the CRS for pixels and for polygons' bounding boxes. For
    the round shapes they are metres on the ground: the diameter of a disc or of a cosmic-ray
    probe's reach, or the full width at half maximum of a Gaussian antenna pattern.
    """

    crs: str
    shape: Shape
    x: Floats
    y: Floats
    width: Floats
    height: Floats
    outlines: Array | None = None
    """Shapely geometries, for polygons."""

    @classmethod
    def of(
        cls,
        shape: Shape,
        x: ArrayLike,
        y: ArrayLike,
        crs: str,
        width: ArrayLike = 0.0,
        height: ArrayLike | None = None,
    ) -> Self:
        """Scalars are repeated; `height` defaults to `width`."""
        given = (x, y, width, width if height is None else height)
        x, y, width, height = np.broadcast_arrays(*(np.asarray(a, float) for a in given))
        return cls(crs, shape, x.ravel(), y.ravel(), width.ravel(), height.ravel())

    @classmethod
    def of_polygons(cls, outlines: Any, crs: str) -> Self:
        outlines = np.atleast_1d(np.asarray(outlines, dtype=object))
        west, south, east, north = shapely.bounds(outlines).T
        x, y = (west + east) / 2, (south + north) / 2
        return cls(crs, "polygon", x, y, east - west, north - south, outlines)

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Array | slice) -> Self:
        outlines = None if self.outlines is None else self.outlines[rows]
        x, y, width, height = (a[rows] for a in (self.x, self.y, self.width, self.height))
        return replace(self, x=x, y=y, width=width, height=height, outlines=outlines)

    def size_in_metres(self) -> tuple[Floats, Floats]:
        """Width and height."""
        if self.shape not in ("pixel", "polygon"):
            return self.width, self.height
        along_x, along_y = metres_per_unit(self.crs, self.y)
        return self.width * along_x, self.height * along_y
