"""Sites, covariates and blocks, laid over the same fine cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from scalefuse.arrays import Array, Bools, Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.supports import Supports, offsets_of
from scalefuse.geostat import Variogram, krige
from scalefuse.transfer.samples import Samples

_MOST_NODES = 400


@dataclass(frozen=True)
class Survey:
    sites: Samples
    cell: Ints
    """The fine cell of each site."""
    grid: Grid
    covariates: Array
    """A row for each fine cell."""
    areas: sparse.csr_array
    """A row for each block that touches the grid."""
    variogram: Variogram | None

    @property
    def known(self) -> Bools:
        return ~pd.isna(self.covariates).any(axis=1)

    def share(self, cells: Bools, of: Bools) -> Floats:
        whole = self.areas @ (of * 1.0)
        return self.areas @ (cells * 1.0) / np.where(whole > 0, whole, np.nan)

    def covariate_means(self) -> Floats:
        known, area = self.known, self.areas @ (self.known * 1.0)
        sums = self.areas @ np.where(known[:, None], self.covariates, 0.0)
        return sums / np.where(area > 0, area, np.nan)[:, None]

    def classes(self) -> dict[object, Bools]:
        if self.covariates.shape[1] != 1:
            raise InputError("this method takes one map of classes as its covariate.")
        labels = self.covariates[:, 0]
        return {label: labels == label for label in np.unique(labels[self.known]).tolist()}

    def sites_by_block(self) -> list[Ints]:
        """The sites whose fine cell lies mostly in each block."""
        at_sites = self.areas[:, self.cell].toarray()
        inside = at_sites > 0.5 * at_sites.max(axis=1, keepdims=True)
        return [np.flatnonzero(row & self.known[self.cell]) for row in inside]

    def parts(self, cells: Bools) -> tuple[Bools, Supports | None]:
        """The blocks that have some of these cells, and those parts of them."""
        part = (self.areas * cells).tocsr()
        part.eliminate_zeros()
        present = np.diff(part.indptr) > 0
        return present, _supports(part[present], self.grid) if present.any() else None

    def krige_part(
        self, cells: Bools, rows: Bools, values: Floats, variogram: Variogram, **drift: Floats
    ) -> tuple[Floats, Floats]:
        """From the sites `rows` to each block's part in `cells`; 0 where it has none."""
        present, supports = self.parts(cells)
        results = np.zeros((2, len(present)))
        if supports is not None:
            drift = {key: a[rows if key == "drift" else present] for key, a in drift.items()}
            points = self.sites.take(rows).points
            kriged = krige(points, values[rows], supports, variogram, **drift)  # type: ignore[arg-type]
            results[:, present] = kriged.estimate, kriged.variance
        return results[0], results[1]

    def model_of(self, values: Floats, rows: Bools) -> Variogram:
        return self.variogram or self.sites.take(rows).variogram(values[rows])


def _supports(areas: sparse.csr_array, grid: Grid) -> Supports:
    """Each row's cells as nodes; a fixed random choice of them where they are very many."""
    rng, counts = np.random.default_rng(0), np.diff(areas.indptr)
    pairs = zip(areas.indptr, counts, strict=False)
    chosen = [start + rng.permutation(count)[:_MOST_NODES] for start, count in pairs]
    weight = np.concatenate([areas.data[part] / areas.data[part].sum() for part in chosen])
    rows, columns = np.divmod(areas.indices[np.concatenate(chosen)], grid.shape[1])
    offsets, no_size = offsets_of(np.minimum(counts, _MOST_NODES)), np.zeros(len(weight))
    return Supports(grid.crs, offsets, grid.x[columns], grid.y[rows], weight, no_size, no_size)
