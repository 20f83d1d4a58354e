"""Covariances between supports: prepares the kernels' tables and calls them."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.cache import Cache
from scalefuse.fusion.covariance.correlation_table import PARTS, correlation_table
from scalefuse.fusion.covariance.workspace import lanes, round_up, scratch
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.families import FAMILIES
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.kernels import layout as at
from scalefuse.kernels.covariance.correlation import RUN_ROWS
from scalefuse.kernels.covariance.outlines import OFFSETS, fill_outlines
from scalefuse.kernels.covariance.pair_covariance import pair_covariances
from scalefuse.kernels.covariance.pairs import index_pairs, order_by_size
from scalefuse.kernels.covariance.records import fill_records
from scalefuse.store.rows import SPACE, Rows
from scalefuse.store.summary import Summary

SINGULAR_PIVOT = 1e-13
"""A conditional variance below this share of the variance is rounding error."""
JITTER = 1e-10
"""The share of each variance that is then added to it."""
SINGLE_PRECISION_PIVOT = 2e-4
"""Single precision errs by about 2e-7 of a variance; conditional variances must dwarf that."""
_SINGLE_PRECISION_RANGES = 300
_FEWEST_NODES_FOR_SINGLE_PRECISION = 100_000
_FEWEST_NODES_FOR_OUTLINES = 20_000
_RADII_FOR_OUTLINES, _GROWTH_WITH_ANISOTROPY = 2.2, 0.8
"""Of the sum of two rms radii. Equal pixels that touch, even at a corner, are nearer."""
_RUN_PACKS = 64
_SHORTEST_TIME_RANGE = 1e-9
"""In days; it stands for 0."""
_BETWEEN_SITES = 300.0
"""In ranges, for a component that is independent between them."""
_tables = Cache(waits=False, megabytes=4)


def gains_from_single_precision(observations: int, nodes: int) -> bool:
    """Whether the job is large, and sums over nodes are most of its work."""
    return nodes >= max(_FEWEST_NODES_FOR_SINGLE_PRECISION, 2 * observations)


def gains_from_outlines(summary: Summary) -> bool:
    return int(summary.nodes) >= _FEWEST_NODES_FOR_OUTLINES


@dataclass(frozen=True)
class Pairs:
    """Distinct pairs of rows, numbered from `FIRST_PAIR`."""

    left: Ints
    right: Ints
    by_outlines: bool = False
    """Whether footprints that lie well apart may meet through their outlines."""

    @classmethod
    def listed(cls, left: Ints, right: Ints, by_outlines: bool = False) -> Self:
        left, right = (np.pad(side.astype(np.int32), (at.FIRST_PAIR, 0)) for side in (left, right))
        return cls(left, right, by_outlines)

    @classmethod
    def within(cls, rows: Rows, members: Ints, by_outlines: bool = False) -> tuple[Self, Ints]:
        """The pairs that the sets need, and the pair of each entry in their lower triangles.

        Both are in scratch memory.
        """
        sets, size = members.shape
        entries = scratch("entries", (sets, size * (size + 1) // 2), np.int32)
        most = min(entries.size, len(rows) * (len(rows) + 1) // 2) + at.FIRST_PAIR + 1
        left, right = scratch("left", most, np.int32), scratch("right", most, np.int32)
        count = index_pairs(members, len(rows), entries, left, right)
        return cls(left[:count], right[:count], by_outlines), entries


class Covariances:
    """The model's covariance at given parameters, in one precision."""

    def __init__(
        self,
        parameters: p.Parameters,
        origin: Floats,
        dtype: type[np.floating] = np.float64,
        *,
        unknowns: Unknowns | None = None,
        jitter: float = 0.0,
    ) -> None:
        """Coordinates are taken from `origin`. With `unknowns`, derivatives come too."""
        self.origin, self.dtype, self.unknowns, self.jitter = origin, dtype, unknowns, jitter
        self.parameters, self.sources = parameters, parameters.sources
        free = None if unknowns is None else unknowns.of_components[:, p.SMOOTHNESS].tobytes()
        tables = partial(_component_tables, parameters, unknowns)
        self.components, self.tables = _tables((parameters.identity, free), tables)

    @classmethod
    def attempts(
        cls,
        parameters: p.Parameters,
        rows: Rows,
        single: bool,
        *,
        unknowns: Unknowns | None = None,
        jitter: float = 0.0,
    ) -> list[Self]:
        """Double precision, after single where that is allowed and the coordinates bear it."""
        axes = rows.centre.T.copy()
        low, high = axes.min(axis=1), axes.max(axis=1)
        ranges = parameters.components[:, [p.RANGE, p.RANGE, p.RANGE, p.TIME_RANGE]]
        ranges[[kind.per_site for kind in parameters.kinds], SPACE] = np.inf
        single = single and bool(((high - low) / 2 <= _SINGLE_PRECISION_RANGES * ranges).all())
        # Products of two variances must stay within single precision's exponents.
        single = single and 1e-12 < parameters.components[:, p.VARIANCE].sum() < 1e12
        precisions: list[type[np.floating]] = [np.float32, np.float64] if single else [np.float64]
        return [
            cls(parameters, (low + high) / 2, dtype, unknowns=unknowns, jitter=jitter)
            for dtype in precisions
        ]

    @property
    def columns(self) -> tuple[Ints, Ints]:
        """The Jacobian's column for each parameter of the components and of the sources, or -1."""
        if self.unknowns is None:
            of_components = np.full((len(self.components), at.BY_MIXING + 1), -1)
            return of_components, np.full(self.sources.shape, -1)
        return self.unknowns.component_columns, self.unknowns.source_columns

    @property
    def is_rough(self) -> bool:
        return bool((self.components[:, at.FAMILY] == at.EXPONENTIAL).all())

    def uses_outlines(self, pairs: Pairs) -> bool:
        """Mixing leaves no footprint symmetric, and a smooth field would show the least error."""
        return pairs.by_outlines and self.is_rough and not self.parameters.is_mixed

    def records(self, rows: Rows, name: str = "records", sites: Ints | None = None) -> Floats:
        """The nodes as the kernels read them, in the scratch memory of that name.

        Records that are to meet need the same `sites`, distinct and ascending.
        """
        site = rows.site
        if any(kind.per_site for kind in self.parameters.kinds):
            site = np.searchsorted(np.unique(site) if sites is None else sites, site)
        else:
            site = np.zeros_like(site)
        count, terms = len(self.components), rows.node_terms.shape[1]
        fields = round_up(at.AMPLITUDE + count + (count + terms if terms else 0), lanes(self.dtype))
        records = scratch(name, (len(rows.nodes) + 1, fields), self.dtype)
        standard = (
            np.outer([0.0, 1.0], np.ones(terms))
            if self.unknowns is None
            else self.unknowns.mixing_standard
        )
        fill_records(
            rows.nodes,
            rows.offsets,
            rows.source,
            site,
            self.origin,
            p.tangent_axes(self.parameters.tangent_point),
            standard,
            self.components,
            self.sources,
            records,
        )
        for j, loading in self.parameters.loadings(rows).items():
            records[:-1, at.AMPLITUDE + j] *= np.repeat(loading, rows.node_counts)
        return records

    def of_pairs(
        self, rows: Rows, records: Floats, pairs: Pairs, noise: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Each pair's covariance as observations, and its derivatives; in scratch memory."""
        width, count = lanes(self.dtype), len(self.components)
        noise = self.noise(rows) if noise is None else noise
        columns = round_up(len(self.unknowns or ()), width)
        values = scratch("values", len(pairs.left))
        jacobian = scratch("jacobian", (len(pairs.left), columns), self.dtype)
        order = scratch("order", len(pairs.left) - at.FIRST_PAIR, np.int32)
        outlined = len(rows) * (self.uses_outlines(pairs) and len(rows.nodes) > len(rows))
        centres = scratch("centres", (outlined, records.shape[1]), self.dtype)
        shapes, zones = scratch("shapes", (outlined, width), self.dtype), np.empty((outlined, 4))
        apart = 0.0
        if outlined:
            fill_outlines(records, rows.offsets, rows.node_weights.copy(), centres, shapes, zones)
            apart = self._radii_for_outlines()
        first_far = order_by_size(pairs.left, pairs.right, rows.offsets, zones, apart, order)
        nodes = max(2 * int(rows.node_counts.max()), OFFSETS + 3)
        pair_covariances(
            order, first_far, pairs.left, pairs.right,
            records, centres, shapes, rows.offsets, rows.source, rows.site, noise,
            self.components, self.tables, self.sources, *self.columns,
            values, jacobian,
            scratch("packs", nodes * records.shape[1] * width, self.dtype),
            scratch("reach", nodes * count * width, self.dtype),
            scratch("sums", (columns + 3) * width, self.dtype),
            self.run(nodes // 2),
        )  # fmt: skip
        return values, jacobian

    def _radii_for_outlines(self) -> float:
        directions = self.parameters.components[:, [p.STRETCH, p.SHEAR]]
        ratios = (np.linalg.cond(p.plane_transform(*row)) for row in directions if row.any())
        return float(_RADII_FOR_OUTLINES * max(ratios, default=1.0) ** _GROWTH_WITH_ANISOTROPY)

    def run(self, packs: int = 0) -> Floats:
        """Room for a run of at least so many packs; by default, what stays in the fastest cache."""
        odd = max(packs, _RUN_PACKS) | 1  # keeps the rows out of each other's cache sets
        return scratch("run", (RUN_ROWS, odd * lanes(self.dtype)), self.dtype)

    def between(self, rows: Rows, left: Ints, right: Ints) -> Floats:
        """The covariance of each `left` row with its `right` row."""
        values, _ = self.of_pairs(rows, self.records(rows), Pairs.listed(left, right))
        return values[at.FIRST_PAIR :].copy()

    def noise(self, rows: Rows) -> Floats:
        noise = self.sources[rows.source, p.ERROR_VARIANCE] + rows.error_variance
        if self.parameters.gaps:
            noise += self.parameters.gaps.variance(rows)
        # The summed variances bound a row's own, with or without mixing.
        return noise + self.jitter * (
            self.components[:, at.VARIANCE].sum() + self.sources[:, p.SITE_VARIANCE].max()
        )


def _component_tables(parameters: p.Parameters, unknowns: Unknowns | None) -> tuple[Floats, Floats]:
    given = parameters.components
    table = np.zeros((len(given), at.MIXING_COEFFICIENTS + given.shape[1] - p.MIXING))
    table[:, at.VARIANCE], table[:, at.OWNER] = given[:, p.VARIANCE], parameters.owners
    table[:, at.SEPARABLE] = parameters.separable & ~parameters.static
    table[:, at.MIXING_COEFFICIENTS :] = given[:, p.MIXING :]
    shape = [at.XX, at.XY, at.YY, at.ZZ, at.FIRST_AXIS]
    for j, (row, kind) in enumerate(zip(given, parameters.kinds, strict=True)):
        (xx, xy), (_, yy) = p.plane_transform(row[p.STRETCH], row[p.SHEAR])
        apart = (_BETWEEN_SITES, 0, 0, 0, at.SITE)
        table[j, shape] = apart if kind.per_site else (xx, xy, yy, 1, at.X)
        table[j, at.NEW_SHAPE] = j == 0 or (table[j, shape] != table[j - 1, shape]).any()
        ranges = np.maximum(row[[p.RANGE, p.TIME_RANGE]], [0, _SHORTEST_TIME_RANGE])
        table[j, [at.PER_SQUARE_METRE, at.PER_SQUARE_DAY]] = ranges**-2
        free = unknowns is not None and unknowns.of_components[j, p.SMOOTHNESS]
        closed_forms = {} if free else FAMILIES[kind.family].closed_forms
        table[j, at.FAMILY] = closed_forms.get(row[p.SMOOTHNESS], at.TABULATED)
    tabulated = np.flatnonzero(table[:, at.FAMILY] == at.TABULATED)
    cubics = np.zeros((len(given), PARTS if len(tabulated) else 1, 12))
    for j in tabulated.tolist():
        family = FAMILIES[parameters.kinds[j].family]
        cubics[j] = correlation_table(family, float(given[j, p.SMOOTHNESS]))
    return table, cubics
