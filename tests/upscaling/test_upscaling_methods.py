"""Each method against its formula, worked out time by time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

from scalefuse.errors import InputError
from scalefuse.geostat import Variogram, krige, simulate_field
from scalefuse.geostat.places import Places
from scalefuse.kernels.methods.least_power import least_power
from scalefuse.upscaling import upscale
from scalefuse.upscaling.methods import METHODS
from scalefuse.upscaling.weighted import misses

MODEL = Variogram(variance=4e-4, range=400, nugget=1e-4)
BOUNDS = (0, 0, 1000, 1000)
BLOCK = (np.indices((20, 20)).reshape(2, -1).T[None] + 0.5) * 50
RANDOM = np.random.default_rng(3)
POINTS = RANDOM.uniform(0, 1000, (25, 2))
ERROR_SD = np.tile([0.005, 0.01, 0.02, 0.01, 0.005], 5)
VALUES = simulate_field(POINTS, MODEL, draws=60, mean=0.25, seed=4)
VALUES += 0.01 * RANDOM.standard_t(2, VALUES.shape)
VALUES[RANDOM.random(VALUES.shape) < 0.2] = np.nan


def table(values=VALUES, points=POINTS, **per_site):
    times, sites = np.indices(values.shape).reshape(2, -1)
    columns = {"x": points[:, 0], "y": points[:, 1], **per_site}
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(times, "h"),
            **{name: np.asarray(column)[sites] for name, column in columns.items()},
            "sm": values.ravel(),
        }
    )


def run(method, data=None, **options):
    data = table(sigma=ERROR_SD) if data is None else data
    return upscale(data, value="sm", bounds=BOUNDS, method=method, **options)


def test_mean():
    found, wide = run("mean"), pd.DataFrame(VALUES)
    assert_allclose(found.estimate, wide.mean(axis=1))
    assert_allclose(found.sd, wide.sem(axis=1))
    assert list(found.sensors) == list(wide.count(axis=1))


@pytest.mark.parametrize("stated", [False, True])
def test_lse(stated):
    sigma = ERROR_SD if stated else np.sqrt(misses(VALUES))
    expected = np.ma.average(np.ma.masked_invalid(VALUES), axis=1, weights=sigma**-2)
    assert_allclose(run("lse", error_sd="sigma" if stated else None).estimate, expected)


@pytest.mark.parametrize("method", ["block-kriging", "filtered-kriging"])
def test_kriging_equals_kriging_each_time(method):
    found = run(method, variogram=MODEL, error_sd="sigma")
    for row, values in enumerate(VALUES):
        here = np.isfinite(values)
        error = ERROR_SD[here] ** 2 * (method == "filtered-kriging")
        alone = krige(POINTS[here], values[here], BLOCK, MODEL, error_variance=error)
        assert_allclose([found.estimate[row], found.sd[row]], [*alone.estimate, *alone.sd])


def least_power_by_search(weights_of, residuals_of=lambda here, values, x: values - x):
    kurtosis = stats.kurtosis(VALUES, fisher=False, nan_policy="omit")
    p = np.where(kurtosis < 3, 2, 9 / kurtosis**2 + 1)
    q = np.sqrt(special.gamma(3 / p) / special.gamma(1 / p)) / np.sqrt(misses(VALUES))
    assert p.min() < 1.1 and p.max() == 2

    def solve(values):
        here = np.isfinite(values)
        weights = weights_of(here)

        def objective(x):
            return weights @ (q[here] * np.abs(residuals_of(here, values[here], x))) ** p[here]

        return optimize.minimize_scalar(objective, bounds=(-5, 5), options={"xatol": 1e-11}).x

    return [solve(values) for values in VALUES]


@pytest.mark.parametrize(
    ("method", "weights_of"),
    [
        ("lpe", lambda here: np.ones(here.sum())),
        ("idwlpe", lambda here: 1 / cdist([[500, 500]], POINTS[here])[0]),
        (
            "gslpe",
            lambda here: krige(POINTS[here], np.eye(here.sum()), BLOCK, MODEL).estimate[0].clip(0),
        ),
    ],
)
def test_least_power_minimises_its_objective(method, weights_of):
    found = run(method, variogram=MODEL)
    assert_allclose(found.estimate, least_power_by_search(weights_of), atol=1e-7)


def test_printed_form_regresses_each_sensor_on_the_others_and_the_footprint():
    def residuals(here, values, x):
        apart = cdist(POINTS[here], np.r_[POINTS[here], [[500, 500]]])
        weights = np.where(apart > 0, 1 / np.maximum(apart, 10), 0)
        return values - weights @ np.r_[values, x] / weights.sum(axis=1)

    expected = least_power_by_search(lambda here: np.ones(here.sum()), residuals)
    assert_allclose(run("idwlpe", as_printed=True).estimate, np.clip(expected, 0, 1), atol=1e-6)


def test_least_power_spans_mean_to_median():
    values = np.array([[1.0, 2, 4, 8, 100], [3, 3, 3, 3, 3], [1e9, 1e9, 1e9 + 1, np.nan, np.nan]])
    estimate, sd = least_power(values, np.ones((3, 5)), np.full(5, 2.0))
    assert_allclose(estimate, np.nanmean(values, axis=1), rtol=1e-12)
    assert_allclose(sd, stats.sem(values, axis=1, nan_policy="omit"), rtol=1e-5)
    estimate, _ = least_power(values, np.ones((3, 5)), np.full(5, 1.0001))
    assert_allclose(estimate, np.nanmedian(values, axis=1), rtol=1e-12)


@pytest.mark.parametrize("power", [2.0, 1.3])
def test_least_power_sd_is_within_12_per_cent(power):
    values = np.random.default_rng(0).laplace(size=(4000, 12))
    estimate, sd = least_power(values, np.tile([8.0, *np.ones(11)], (4000, 1)), np.full(12, power))
    assert np.sqrt(np.mean(sd**2)) == pytest.approx(estimate.std(), rel=0.12)
    assert np.mean(abs(estimate) < 1.96 * sd) > 0.93


@pytest.mark.parametrize("heavy", [4, 8, 30])
@pytest.mark.parametrize("power", [2.0, 1.3, 1.02])
@pytest.mark.parametrize("noise", ["laplace", "normal"])
def test_least_power_sd_holds_with_one_heavy_sensor(heavy, power, noise):
    values = getattr(np.random.default_rng(0), noise)(size=(4000, 12))
    weights = np.tile([heavy, *np.ones(11)], (4000, 1))
    estimate, sd = least_power(values, weights, np.full(12, power))
    # Near power 1 the estimate is a median, whose sd a dozen readings tell only roughly.
    least, most = {2.0: (0.88, 1.12), 1.3: (0.8, 1.2), 1.02: (0.8, 1.4)}[power]
    assert least < np.sqrt(np.mean(sd**2)) / estimate.std() < most
    assert np.mean(abs(estimate) < 1.96 * sd) > 0.87


@pytest.fixture(scope="module")
def with_truth():
    """Simulated readings whose spread changes with time, and the block's true mean."""
    random = np.random.default_rng(5)
    points, error_sd = random.uniform(0, 1000, (40, 2)), np.tile([0.002, 0.04], 20)
    places = Places.of(points).followed_by(Places.of(BLOCK))
    fields = simulate_field(places, MODEL, draws=1000, seed=6)
    fields = 0.3 + fields * random.uniform(0.7, 2, (1000, 1))
    noise = error_sd * random.normal(size=(1000, 40))
    return (
        table(fields[:, :-1], points),
        table(fields[:, :-1] + noise, points, sigma=error_sd),
        fields[:, -1],
    )


@pytest.mark.parametrize("method", ["block-kriging", "ckt"])
def test_fitted_variogram_gives_an_honest_sd_and_beats_the_mean(with_truth, method):
    clean, _, truth = with_truth
    found = run(method, clean)
    assert 0.85 < ((found.estimate - truth) / found.sd).std() < 1.2
    assert (found.estimate - truth).std() < 0.9 * (run("mean", clean).estimate - truth).std()


def test_filtering_beats_plain_kriging_when_precision_is_unequal(with_truth):
    _, noisy, truth = with_truth
    found = run("filtered-kriging", noisy, error_sd="sigma")
    assert 0.8 < ((found.estimate - truth) / found.sd).std() < 1.2
    assert (found.estimate - truth).std() < (run("block-kriging", noisy).estimate - truth).std()


def test_perturbing_by_nothing_is_block_kriging_and_noise_widens_it():
    points = np.random.default_rng(7).uniform(0, 1000, (120, 2))
    survey = table(simulate_field(points, MODEL, mean=0.25, seed=8), points, kind=[*"abc"] * 40)
    plain = run("block-kriging", survey)
    still = run("perturbed-kriging", survey, error_sd=0, draws=2)
    assert_allclose(still.estimate, plain.estimate, atol=0.05 * plain.sd[0])
    assert_allclose(still.sd, plain.sd, rtol=0.03)
    classes = {"error_sd": {"a": 0.01, "b": 0.01, "c": 0.01}, "class_column": "kind"}
    noisy = run("perturbed-kriging", survey, draws=400, **classes)
    # Independent noise adds at least its variance over the count to any unbiased estimate.
    assert 1 < (noisy.sd[0] ** 2 - still.sd[0] ** 2) / (0.01**2 / 120) < 1.6


def test_perturbed_kriging_trusts_the_precise_class():
    values = simulate_field(POINTS, Variogram(variance=1e-6, range=400), mean=0.2, seed=9)
    values[0, ERROR_SD == 0.02] += 0.05
    data = table(values, sigma=ERROR_SD)
    found = run("perturbed-kriging", data, error_sd="sigma", draws=200)
    assert abs(found.estimate[0] - 0.2) < 0.004 < abs(values.mean() - 0.2)


@pytest.mark.parametrize("method", METHODS)
def test_results_follow_the_unit_and_not_the_order_of_rows(method):
    data, options = table(sigma=ERROR_SD), {"error_sd": "sigma", "draws": 4}
    percent = data.assign(sm=100 * data.sm + 5, sigma=100 * data.sigma).sample(
        frac=1, random_state=0
    )
    found, other = run(method, data, **options), run(method, percent, workers=1, **options)
    assert_allclose(other.estimate, 100 * found.estimate + 5, rtol=1e-6)
    assert_allclose(other.sd, 100 * found.sd, rtol=1e-4)
    assert (found.sd > 0).all() and (found.sd_method != "").all() and (found.reason == "").all()


@pytest.mark.parametrize("method", METHODS)
def test_thin_times_get_a_reason_and_no_made_up_sd(method):
    values = VALUES.copy()
    values[0], values[0, 3] = np.nan, 0.2
    values[1] = 0.3
    outside = table(np.full((60, 1), 9.0), np.array([[5000.0, 0]]))
    values[2] = np.nan
    found = run(method, pd.concat([table(values), outside]), draws=4)
    assert found.sd[[0, 2]].isna().all() and (found.reason[[0, 2]] != "").all()
    assert found.reason[2] == "no sensor has a reading"
    assert not found.sd[1] > 1e-12
    assert ((found.reason != "") == found[["estimate", "sd"]].isna().any(axis=1)).all()
    assert found.estimate.max() < 1
    assert "fewer than 3" in run(method, table(values), min_sensors=3, draws=2).reason[0]


def test_a_constant_sensor_is_left_out_of_the_weights():
    values = VALUES.copy()
    values[:, 0] = 0.1
    expected = run("lse", table(VALUES[:, 1:], POINTS[1:]))
    found = run("lse", table(values))
    assert_allclose(found.estimate, expected.estimate)
    assert "constant series" in found.attrs["notes"][0]


@pytest.mark.parametrize(
    ("method", "data", "message"),
    [
        ("block-kriging", table(VALUES[:, :3], POINTS[:3]), "fitted to 3 sites"),
        ("ckt", table(np.full((5, 25), 0.1)), "values differ"),
        ("lpe", table(np.full((5, 25), 0.1)), "constant"),
        ("mean", table(VALUES, POINTS + 2000), "no sensor lies in the footprint"),
        ("krigging", table(), "Did you mean"),
    ],
)
def test_what_cannot_be_done_says_why(method, data, message):
    with pytest.raises(InputError, match=message):
        run(method, data)


@pytest.mark.parametrize("method", ["block-kriging", "gslpe", "ckt", "perturbed-kriging"])
def test_sensors_may_share_a_place(method):
    data = table(VALUES, np.r_[POINTS[:24], POINTS[:1]], site=[f"s{n}" for n in range(25)])
    found = run(method, data, draws=4)
    assert found.sensors.max() == np.isfinite(VALUES).sum(axis=1).max()
    assert np.abs(found.estimate - np.nanmean(VALUES, axis=1)).mean() < 0.01
