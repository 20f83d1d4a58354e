"""Which coordinate system serves an input that states none."""

from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL, is_geographic

XY_IN_METRES = "local for x and y"
"""A `default_crs` that leaves lon and lat in degrees, whereas "local" makes metres of them too."""


def default_beside(crs: str) -> str | None:
    """The `default_crs` of an input that goes with another in `crs`."""
    return XY_IN_METRES if crs == LOCAL else None if is_geographic(crs) else crs


def crs_of_xy(default_crs: str | None) -> str | None:
    return LOCAL if default_crs == XY_IN_METRES else default_crs


class CrsIsUnknown(InputError):
    """An input has x and y, and nothing says in which system."""


def require_crs(lacking: str, *candidates: str | None) -> str:
    """The first candidate that is given. `lacking` opens the complaint if none is."""
    crs = crs_of_xy(next(filter(None, candidates), None))
    if crs is None:
        raise CrsIsUnknown(
            f"{lacking}. Set crs (--crs on the command line) to a code such as "
            '"EPSG:32614", or to "local" for plain metres.'
        )
    return crs
