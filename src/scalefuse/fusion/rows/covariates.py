"""The model's terms at the nodes of supports."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Array, Floats, Times
from scalefuse.errors import InputError
from scalefuse.fusion.model.dependencies import needed_columns, used_covariates
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.model.terms import COORDINATES, TIMES, Term, as_code, parse_term
from scalefuse.geometry.crs import (
    LOCAL,
    LONLAT,
    is_geographic,
    metres_per_unit,
    reproject,
    wrap_longitude,
)
from scalefuse.geometry.supports import Supports, count_within
from scalefuse.geometry.units import as_days
from scalefuse.quantities.classes import stand_for_text
from scalefuse.readers import Raster, class_codes, open_raster
from scalefuse.store.description import Description

_MOST_SAMPLES_PER_AXIS = 48
_SAMPLES_AT_ONCE = 1_000_000


Categories = dict[str, list[Any]]
"""The codes, or the names, of each covariate that is a class."""


@dataclass(frozen=True)
class Features:
    """The mean terms, their moments, the mixing terms, and the rasters that they name."""

    mean: list[Term]
    moments: list[Term]
    mixing: list[Term]
    rasters: dict[str, Raster]
    columns: list[str]
    """The names that tables must supply themselves."""
    categories: Categories
    crs: str
    step: np.timedelta64 | None
    west: float
    """Where longitudes start, in terms."""

    @classmethod
    def of(cls, setup: Setup, stored: Description | None = None) -> Self:
        """A class as a term becomes an indicator of each code but the first.

        Without a `stored` description, the classes in tables are still to be found.
        """
        if stored is not None:
            return cls.with_classes(setup, stored.categories, stored.has_moments)
        bare, found = {text.strip() for text in setup.model.mean}, {}
        for name, options in used_covariates(setup).items():
            guess = setup.learns_effects and name in bare
            found[name] = class_codes(options, name, default_crs=setup.default_crs, guess=guess)
        classes = {name: codes for name, codes in found.items() if codes is not None}
        return cls.with_classes(setup, classes, setup.learns_effects)

    @classmethod
    def with_classes(cls, setup: Setup, categories: Categories, has_moments: bool) -> Self:
        mean, mixing = (
            [parse_term(text) for text in texts] for texts in (setup.model.mean, setup.model.mixing)
        )
        rasters = {
            name: open_raster(
                options.model_copy(update={"categorical": name in categories}),
                default_crs=setup.default_crs,
            )
            for name, options in used_covariates(setup).items()
        }
        bounds = setup.domain.bounds
        west = bounds[0] - 1 if bounds and is_geographic(setup.crs) else -180.0
        return cls(
            spell_out(mean, categories),
            [replace(term, power=power) for power in (0, 2, 3) * has_moments for term in mean],
            spell_out(mixing, categories),
            rasters,
            needed_columns(setup),
            categories,
            setup.crs,
            setup.domain.time_step,
            west,
        )

    @property
    def terms(self) -> list[Term]:
        return self.mean + self.moments + self.mixing

    def is_static(self, term: Term) -> bool:
        """Whether the place alone decides it."""
        return all(
            self.rasters[name].times is None if name in self.rasters else name in COORDINATES
            for name in term.names
        )

    def evaluate(
        self, terms: list[Term], supports: Supports, columns: Mapping[str, Floats]
    ) -> Floats:
        """Shape (nodes, terms); `columns` has a value per support.

        Where a term's raster is finer than the nodes, the term is averaged over each sub-cell.
        """
        values = np.empty((len(supports.x), len(terms)))
        absent = np.full(len(supports.counts), np.nan)
        at_nodes = {n: np.repeat(columns.get(n, absent), supports.counts) for n in self.columns}
        by_cell: dict[float, list[int]] = {}
        for number, term in enumerate(terms):
            cells = [_cell_size(self.rasters[name]) for name in term.names if name in self.rasters]
            by_cell.setdefault(min(cells, default=np.inf), []).append(number)
        for cell, numbers in by_cell.items():
            names = {name for number in numbers for name in terms[number].names}
            for nodes, owner, x, y in _samples(supports, cell):
                picked = nodes if owner is None else nodes.start + owner
                time = None if supports.time is None else supports.time[picked]
                variables = {
                    name: at_nodes[name][picked]
                    if name in self.columns
                    else self._variable(name, x, y, supports.crs, time)
                    for name in names
                }
                variables = {name: self._usable(name, own) for name, own in variables.items()}
                for number in numbers:
                    values[nodes, number] = _mean_by(owner, terms[number].evaluate(variables))
        return values

    def _usable(self, name: str, values: Floats) -> Floats:
        """Nothing is known of a class that came after the store was made."""
        if name in self.categories:
            is_known = np.isin(values, [*map(as_code, self.categories[name])])
            return np.where(is_known, values, np.nan)
        if name in self.columns and stand_for_text(values).any():
            raise InputError(
                f"the column {name!r} holds text, but the model takes it as a number. Give numbers."
            )
        return values

    def _variable(self, name: str, x: Floats, y: Floats, crs: str, time: Times | None) -> Floats:
        if name in self.rasters:
            return self.rasters[name].sample(x, y, crs, time, step=self.step)
        if name in TIMES:
            if time is None:
                raise InputError(f"model terms: the data have no times. Remove {name}.")
            new_year = time.astype("datetime64[Y]").astype(time.dtype)
            return as_days(time) - (0 if name == "time" else as_days(new_year) - 1)
        target = LONLAT if name in ("lon", "lat") and self.crs != LOCAL else self.crs
        x, y = reproject(x, y, crs, target)
        if name in ("y", "lat"):
            return y
        return wrap_longitude(x, self.west) if is_geographic(target) else x


def spell_out(terms: list[Term], categories: Categories) -> list[Term]:
    return [
        replace(term, category=code)
        for term in terms
        for code in (
            categories[term.text.strip()][1:] if term.text.strip() in categories else [None]
        )
    ]


def _cell_size(raster: Raster) -> float:
    """In metres, at the raster's middle."""
    grid = raster.grid
    along_x, along_y = metres_per_unit(grid.crs, np.array(np.median(grid.y)))
    width, height = (np.median(np.abs(np.diff(edges))) for edges in (grid.x_edges, grid.y_edges))
    return float(np.sqrt(width * along_x * height * along_y))


def _samples(
    supports: Supports, cell: float
) -> Iterator[tuple[slice, Array | None, Floats, Floats]]:
    """Runs of nodes, with points about `cell` apart in their sub-cells and the node of each."""
    along_x, along_y = metres_per_unit(supports.crs, supports.y)
    sizes = (supports.cell_width * along_x, supports.cell_height * along_y)
    if max(size.max(initial=0) for size in sizes) / cell < 1.5:
        yield slice(0, len(supports.x)), None, supports.x, supports.y
        return
    across, down = (
        np.clip(np.floor(size / cell + 0.5), 1, _MOST_SAMPLES_PER_AXIS).astype(int)
        for size in sizes
    )
    counts = across * down
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _SAMPLES_AT_ONCE)) + 1
    for start, stop in zip([0, *cuts], [*cuts, len(counts)], strict=True):
        owner = np.repeat(np.arange(stop - start), counts[start:stop])
        node = start + owner
        row, column = np.divmod(count_within(counts[start:stop]), across[node])
        x = supports.x[node] + ((column + 0.5) / across[node] - 0.5) * supports.cell_width[node]
        y = supports.y[node] + ((row + 0.5) / down[node] - 0.5) * supports.cell_height[node]
        yield slice(start, stop), owner, x, y


def _mean_by(owner: Array | None, values: Floats) -> Floats:
    """Over the samples that have a value."""
    if owner is None:
        return values
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(owner, np.where(known, values, 0)) / np.bincount(owner, known)
