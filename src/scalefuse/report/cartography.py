"""What makes an image a map: colours, ticks, a scale bar and the name of the coordinate system."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.geometry.crs import LOCAL, is_geographic, metres_per_unit, parse_crs, wrap_longitude
from scalefuse.geometry.grid import Grid
from scalefuse.report.charts import ticks
from scalefuse.report.images import DRY_TO_WET, SPREADS, VALUES, Scale

_LONGEST_BAR, _KILOMETRES_FROM, _TICKS = 0.3, 3000.0, 4.5


@dataclass(frozen=True)
class Sheet:
    """A grid's frame. Positions are per cent of it, from the left and from the top."""

    grid: Grid

    @property
    def ground_size(self) -> tuple[float, float]:
        """In metres, through the middle."""
        west, south, east, north = self.grid.bounds
        along_x, along_y = metres_per_unit(self.grid.crs, np.array((south + north) / 2))
        return float((east - west) * along_x), float((north - south) * along_y)

    @property
    def aspect(self) -> float:
        """Width over height on the ground."""
        return self.ground_size[0] / self.ground_size[1]

    @property
    def unit(self) -> tuple[str, float]:
        """Of the axes, and how many of the grid's own units make one."""
        if is_geographic(self.grid.crs):
            return "degrees", 1.0
        if metres_per_unit(self.grid.crs, np.array(0.0))[0] != 1:
            return parse_crs(self.grid.crs).axis_info[0].unit_name, 1.0
        return ("km", 1000.0) if max(self.ground_size) >= _KILOMETRES_FROM else ("m", 1.0)

    @property
    def crs_name(self) -> str:
        if self.grid.crs == LOCAL:
            return "local plane"
        crs = parse_crs(self.grid.crs)
        if crs.name == "unknown":
            return crs.srs
        return f"{crs.name} ({crs.srs})" if crs.srs.upper().startswith("EPSG:") else crs.name

    def ticks(self, axis: str, most: float = _TICKS) -> list[tuple[float, str]]:
        """Along "x" or "y"; the shorter side gets fewer."""
        low, high = np.array(self.grid.bounds["xy".index(axis) :: 2]) / self.unit[1]
        share = min(self.aspect if axis == "x" else 1.5 / self.aspect, 1)
        steps, found = max(most * share, 2.5), []
        marks = ticks(low, high, steps)
        for at, label in marks if len(marks) > 1 else ticks(low, high, 2 * steps):
            place = 100 * (at - low) / (high - low)
            text = _degrees(at, axis) if is_geographic(self.grid.crs) else label
            found.append((round(place if axis == "x" else 100 - place, 2), text))
        return found

    @property
    def scale_bar(self) -> tuple[float, str]:
        """Its width and its label."""
        longest = _LONGEST_BAR * self.ground_size[0]
        choices = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(longest))
        metres = float(choices[choices <= longest * (1 + 1e-9)][-1])
        label = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
        return round(100 * metres / self.ground_size[0], 2), label

    def place(self, x: Floats, y: Floats) -> Floats:
        """A row per point; outside 0 to 100 if it is off the sheet."""
        west, south, east, north = self.grid.bounds
        if is_geographic(self.grid.crs):
            x = wrap_longitude(x, (west + east) / 2 - 180)
        return 100 * np.column_stack([(x - west) / (east - west), (north - y) / (north - south)])

    def for_script(self) -> dict[str, Any]:
        name, size = self.unit
        return {"bounds": [edge / size for edge in self.grid.bounds], "unit": name}


def scale_of(name: str, values: Floats) -> Scale:
    """Percentiles and probabilities have the same colours every day."""
    if name == "percentile":
        return Scale(DRY_TO_WET, 0, 100)
    if name.startswith("probability"):
        return Scale(SPREADS, 0, 1)
    if name == "anomaly":
        most = Scale.spanning(DRY_TO_WET, np.abs(values), from_zero=True).high
        return Scale(DRY_TO_WET, -most, most).over(values)
    if name.endswith("sd"):  # from zero, one that hardly varies looks it
        return Scale.spanning(SPREADS, values, from_zero=True)
    return Scale.spanning(VALUES, values)


def _degrees(at: float, axis: str) -> str:
    at = (at + 180) % 360 - 180 if axis == "x" else at
    side = "" if round(at, 9) in (0, -180) else ("WE" if axis == "x" else "SN")[int(at > 0)]
    return f"{abs(round(at, 9)):.9g}°{side}"
