"""Four nodes in place of a far pixel's, against the sums over all nodes. Simulated."""

from dataclasses import replace

import dense_reference as dense
import numpy as np
import pytest

import scalefuse as sf
from scalefuse.fusion.covariance.covariances import Covariances, Pairs
from scalefuse.fusion.covariance.stand_ins import StandIns
from scalefuse.fusion.predict.batches import predict_batch
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import resolve_target
from scalefuse.kernels.layout import FIRST_PAIR

SHORT = {"variance": 2, "range": "20 km", "time_range": "4 d"}
LONG = {"variance": 2, "range": "90 km", "time_range": "3 d"}
MODELS = {
    "plain": {"covariance": [SHORT, LONG]},
    "smooth": {"covariance": [SHORT | {"kind": "matern", "smoothness": 2.5}]},
    "rough": {"covariance": [LONG | {"kind": "matern", "smoothness": 0.2}]},
    "stretched": {"covariance": [SHORT | {"anisotropy": {"ratio": 3, "azimuth": 20}}]},
    "separable": {"covariance": [SHORT | {"form": "separable"}, LONG]},
    "abruptly mixed": {
        "mixing": ["wet"],
        "covariance": [SHORT, LONG | {"mixing_coefficients": [-1, 2]}],
    },
}


def fit(model, error_variance=0.05):
    known = {"site_variance": 0, "error_variance": error_variance}
    return sf.fit(
        {
            "s": sf.Source(path=dense.stations(20, 3, 240e3), value="value", **known),
            "p": sf.Source(path=dense.pixels(16, 3, 15e3), **known),
        },
        domain=sf.Domain(crs="local", step="1 d", node_spacing="3.75 km"),
        covariates={"wet": dense.raster(np.random.default_rng(0).random((80, 80)), 3e3)},
        model=sf.Model(**MODELS[model]),
    )


def errors_and_share(fitted):
    rows = fitted.store.read_all()
    left, right = np.random.default_rng(0).integers(len(rows), size=(2, 40_000))
    covariances = Covariances(fitted.parameters, rows.centre[0])
    exact = covariances.between(rows, left, right)
    far = StandIns.of(rows, covariances, np.unique(rows.site))
    pairs = far.in_pairs(Pairs.listed(left, right))
    rough = covariances.of_pairs(far.rows, far.records, pairs)[0][FIRST_PAIR:]
    return np.abs(rough - exact), np.mean(pairs.left >= len(rows))


@pytest.mark.parametrize("model", MODELS)
def test_a_covariance_changes_by_under_a_hundredth_of_the_error_variance(model):
    errors, share = errors_and_share(fit(model))
    assert share > 0.5
    assert 0 < errors.max() < 0.01 * 0.05


def test_exact_observations_have_no_stand_ins():
    errors, share = errors_and_share(fit("plain", error_variance=0))
    assert share == 0
    assert errors.max() < 1e-14


@pytest.mark.parametrize("model", MODELS)
def test_predictions_hardly_change_and_do_not_depend_on_each_other(model):
    fitted = fit(model)
    usual = Predictor.of(fitted)
    assert usual.kriging.uses_stand_ins
    plain = replace(usual, kriging=replace(usual.kriging, uses_stand_ins=False))
    fast = replace(usual, kriging=replace(usual.kriging, single_precision=True))
    keys = {"resolution": "4 km", "bounds": (6e4, 6e4, 18e4, 12e4)}
    target = sf.Target(start="2020-03-02", end="2020-03-02", **keys)
    grid = resolve_target(target, fitted.setup, fitted.store)

    def latent(predictor, columns):
        values = predict_batch(grid.batch((slice(0, 1), slice(0, 15), columns)), predictor).values
        return np.reshape([values["latent_mean"], values["latent_sd"]], (2, 15, -1))

    (mean, sd), whole = latent(plain, slice(0, 30)), latent(fast, slice(0, 30))
    assert 0 < np.abs((whole[0] - mean) / sd).max() < 0.03
    assert np.abs(whole[1] / sd - 1).max() < 0.005
    np.testing.assert_allclose(latent(fast, slice(3, 8)), whole[..., 3:8], atol=1e-4)
