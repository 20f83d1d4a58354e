"""What each further source adds at held-out stations, in the fitted model.

The likelihood is dominated by whichever source has the most rows, so it cannot tell that.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from scalefuse.arrays import Bools
from scalefuse.fusion.fit.left_out import LeftOut
from scalefuse.fusion.fit.structure import with_few_neighbors
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.predict.estimates import Estimates, SourceCheck
from scalefuse.store.rows import Rows
from scalefuse.store.subsets import subset

_FEWEST_STATIONS = 5


def check_sources(likelihood: Likelihood, fitted: Estimates) -> list[SourceCheck]:
    """On the observations of this likelihood; the sources are added in turn."""
    store, stations, runner = likelihood.store, fitted.stations, likelihood.runner
    others = [n for n in np.flatnonzero(store.summary.counts).tolist() if n not in stations]
    left_out = LeftOut.of(store, stations, runner) if stations and others else None
    if left_out is None or len(np.unique(left_out.readings.site)) < _FEWEST_STATIONS:
        return []
    rmses, names = [], list(fitted.setup.sources)
    for count in range(len(others) + 1):
        own = likelihood
        if count < len(others):
            fewer = subset(store, partial(_is_from, stations + others[:count]), runner)
            assert fewer is not None
            planner = with_few_neighbors(Planner(runner, fewer, fitted.setup.model))
            own = planner.likelihood(fitted.parameters)
        errors = left_out.squared_errors(replace(fitted, store=own.store), own)
        rmses.append(float(np.sqrt(errors.mean())) or 1e-300)
    return [SourceCheck(names[n], rmses[k], rmses[k + 1]) for k, n in enumerate(others)]


def _is_from(sources: list[int], rows: Rows) -> Bools:
    return np.isin(rows.source, sources)
