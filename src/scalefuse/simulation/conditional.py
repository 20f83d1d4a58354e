"""Conditional draws: the error that kriging makes of an unconditional draw."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.trend import Trend
from scalefuse.fusion.predict.batches import law_of
from scalefuse.fusion.predict.histories import groups_of
from scalefuse.fusion.predict.kriging import Blended
from scalefuse.fusion.predict.persistence import inflation_of, root_of_coefficients
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.simulation.prior import Frame, Prior
from scalefuse.store.rows import Rows
from scalefuse.targets.batches import Batch, Extras
from scalefuse.targets.weights import weighted_means

VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True, kw_only=True)
class _TrendWithDraws(Trend):
    """Kriging reports what its weights leave over of each design column; draws ride along."""

    prior: Prior

    def __len__(self) -> int:
        return super().__len__() + len(self.prior.draws)

    def design(self, rows: Rows, parameters: Parameters) -> Floats:
        return np.column_stack([super().design(rows, parameters), self.prior.at(rows)])


@dataclass(frozen=True)
class Sampler:
    """All that a worker needs to draw."""

    predictor: Predictor
    frame: Frame
    seed: int

    def values(self, batch: Batch, draws: range) -> Floats:
        """In the user's units, by each target's own law; shape (draws, targets)."""
        if batch.extras.is_filtered:
            return self._filtered(replace(batch, extras=batch.extras.filter_alone), draws)
        prior = Prior(self.predictor.parameters, self.frame, self.seed, draws)
        return law_of(batch, self.predictor).at(_standard_draws(batch, self.predictor, prior))

    def _filtered(self, batch: Batch, draws: range) -> Floats:
        """Each draw of the steps, under the filter's weights."""
        predictor, values = self.predictor, np.full((len(draws), len(batch.place)), np.nan)
        for group in groups_of(batch, VALUES_AT_ONCE // len(draws)):
            weights = group.weights.periods[group.weights.own]
            steps = self.values(replace(group.steps, extras=Extras()), draws)
            steps = steps.reshape(-1, weights.shape[1])
            means = weighted_means(weights, steps, np.isfinite(steps) * 1.0)
            means = means.reshape(len(draws), -1, weights.shape[0])
            values[:, group.entries] = means[:, *group.cells]
        # As in a prediction, a target needs its own covariates too.
        values[:, np.setdiff1d(np.arange(len(batch.place)), predictor.nodes(batch)[1])] = np.nan
        adds_up = predictor.kriging.store.description.adds_up
        return values * batch.lengths(predictor.step) if adds_up else values


def _standard_draws(batch: Batch, predictor: Predictor, prior: Prior) -> Floats:
    """Each target's error over its latent sd; shape (draws, targets)."""
    nodes, entries, _ = predictor.nodes(batch)
    rows = nodes.rows
    values = np.full((len(prior.draws), len(batch.place)), np.nan)
    if not len(rows):
        return values
    kriging = predictor.kriging
    # Keys seed the measurement errors; a new measurement's must differ from any stored one's.
    rows = replace(rows, key=hash_columns(rows.time, *rows.centre.round(3).T))
    carrying = replace(kriging, trend=_TrendWithDraws(**vars(kriging.trend), prior=prior))
    if lasting := kriging.lasting:
        drawn = prior.at(lasting.places.rows, lasting.places.lasting(predictor.parameters))
        estimated = drawn - prior.effect_errors(lasting.root, lasting.places.rows.key)
        carrying = replace(carrying, lasting=lasting.with_columns(estimated))
    count = -(-len(rows) // kriging.targets_at_once)
    parts = map(rows.take, np.array_split(np.arange(len(rows)), count))
    kriged = [carrying.blend(part, predictor.tiles(part)) for part in parts]
    design, errors = np.hsplit(
        np.vstack([k.unexplained_design for k in kriged]), [len(kriging.trend)]
    )
    mean, variance, *other_variances = np.hstack(
        [[k.mean, k.variance, k.prior_variance, k.of_tiles] for k in kriged]
    )
    whole = Blended(mean, variance, design, False, *other_variances)
    errors += prior.further_offsets(rows, predictor.new_site_variance(rows))
    errors += design @ prior.coefficient_errors(root_of_coefficients(predictor))
    errors *= np.sqrt(inflation_of(rows, whole, predictor))[:, None]
    if predictor.hidden_variance(rows).any():
        hidden = predictor.allowance.hidden(predictor.parameters)
        errors += replace(prior, parameters=hidden, first_field=len(prior.parameters.kinds)).at(
            rows
        )
    sd = predictor.finish(rows, whole, Counter())[1]
    values[:, entries] = errors.T / np.where(sd > 0, sd, np.inf)
    return values
