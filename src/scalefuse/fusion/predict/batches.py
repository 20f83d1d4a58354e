"""Predict one batch of targets: the task that workers run."""

from collections import Counter
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.model.law import Law
from scalefuse.fusion.model.transforms import FAR_OUTSIDE, Z_95
from scalefuse.fusion.observed.views import span_of_censored
from scalefuse.fusion.predict.averages import Moments, law_about, moments_of
from scalefuse.fusion.predict.histories import over_time
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.store.records import recorded
from scalefuse.targets.batches import Batch

_LACKING = "are NaN: too many of the steps that they weigh cannot be predicted"
_UNCOMPARED = "have no anomaly: they lack covariates for most of the baseline"


@recorded("Prediction")
@dataclass(frozen=True)
class Prediction:
    values: dict[str, Floats]
    notes: Counter[str]
    """Targets that are NaN, or were otherwise unusual, by reason."""


def predict_batch(batch: Batch, predictor: Predictor) -> Prediction:
    (found, compared, notes), extras = _moments(batch, predictor), batch.extras
    law = law_from(found, batch, predictor)
    censored = span_of_censored(predictor.kriging.store)
    is_far = predictor.transform.is_far_outside(found.latent_mean, found.latent_sd, censored)
    notes[FAR_OUTSIDE] += int(is_far.sum())
    values = {
        "estimate": law.factor * found.estimate,
        "sd": law.factor * found.sd,
        "lower": law.at(-Z_95),
        "upper": law.at(Z_95),
        "latent_mean": found.latent_mean,
        "latent_sd": found.latent_sd,
        "site_sd": law.factor * found.site_sd,
    }
    quantiles = (law.at(NormalDist().inv_cdf(level)) for level in extras.quantiles)
    compared[:2] *= law.factor  # the anomaly and its sd
    more = [*quantiles, *map(law.above, extras.thresholds), *compared]
    return Prediction(values | dict(zip(extras.names, more, strict=True)), +notes)


def _moments(batch: Batch, predictor: Predictor) -> tuple[Moments, Floats, Counter[str]]:
    """Also the outputs of a baseline."""
    if batch.extras.timeline is None:
        found, notes = moments_of(batch, predictor)
        return found, np.empty((0, len(batch.place))), notes
    found, compared = over_time(batch, predictor)
    if batch.extras.is_filtered or batch.duration is None:
        _, entries, notes = predictor.nodes(batch)
        own, found = found.take(entries), Moments.unknown(len(batch.place))
        found.put(entries, own)
        notes[_LACKING] += int(np.isnan(own.estimate).sum())
    else:  # a span has the same sd with a baseline as without
        found, notes = moments_of(batch, predictor)
    compared[:, np.isnan(found.estimate)] = np.nan
    notes[_UNCOMPARED] += int((np.isnan(compared[:1]) & np.isfinite(found.estimate)).sum())
    return found, compared, notes


def law_of(batch: Batch, predictor: Predictor) -> Law:
    """Under the filter, if there is one."""
    plain = replace(batch, extras=batch.extras.filter_alone)
    return law_from(_moments(plain, predictor)[0], batch, predictor)


def law_from(found: Moments, batch: Batch, predictor: Predictor) -> Law:
    law = law_about(found, predictor.transform)
    adds_up = predictor.kriging.store.description.adds_up
    return replace(law, factor=batch.lengths(predictor.step)) if adds_up else law
