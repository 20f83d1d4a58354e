"""The kriging methods of `assisted_mean`, on simulated fields."""

import numpy as np
import xarray as xr

from scalefuse.geostat import Variogram, simulate_grid
from scalefuse.transfer import assisted_mean, block_krige

AXIS = np.arange(36) + 0.5


def field(seed, reach):
    values = simulate_grid((36, 36), 1, Variogram(variance=1, range=reach), seed=seed)[0]
    return xr.DataArray(values, {"y": AXIS, "x": AXIS})


def case(seed):
    classes = (field(seed, 6) > field(seed, 6).median()) * 1
    return classes, 3 * classes + (0.5 + classes) * field(seed + 100, 5)


def sampled(truth, count, weight, seed):
    weight = (0 * truth + weight).values.ravel()
    cell = np.random.default_rng(seed).choice(36**2, count, False, weight / weight.sum())
    where = {"x": ("site", AXIS[cell % 36]), "y": ("site", AXIS[cell // 36])}
    return xr.DataArray(truth.values.ravel()[cell], where, "site")


def misses(found, truth):
    return found.estimate.values - truth.coarsen(x=12, y=12).mean().values


def test_stratified_kriging_covers_when_one_class_is_favoured():
    covered = []
    for seed in range(20):
        classes, truth = case(seed)
        samples = sampled(truth, 50, 1 + 3 * classes, seed)
        found = assisted_mean(samples, classes, 12, method="stratified-kriging")
        covered.append(abs(misses(found, truth)) < 1.96 * found.sd)
    assert 0.9 <= np.mean(covered) <= 0.98


def test_sites_chosen_for_their_values_draw_a_warning_and_a_wider_sd(caplog):
    warned, covered = np.zeros((2, 2))
    for seed, preference in np.ndindex(20, 2):
        classes, truth = case(seed)
        samples = sampled(truth, 50, np.exp(preference * field(seed + 100, 5)), seed)
        caplog.clear()
        found = assisted_mean(samples, classes, 12, method="stratified-kriging")
        warned[preference] += "crowd where values are high" in caplog.text
        assert (found.likely_bias < found.sd).all() and found.likely_bias.any()
        covered[preference] += (abs(misses(found, truth)) < 1.96 * found.sd).mean() / 20
    assert warned[0] <= 4 and warned[1] >= 16
    assert 0.9 <= covered[0] <= 0.98
    assert covered[1] > 0.85  # where the sites are too few to show it, the bias stays


def test_indicator_kriging_and_cokriging_gain_from_their_maps():
    errors = []
    for seed in range(5):
        classes, truth = case(seed)
        samples, proxy = sampled(truth, 50, 1, seed), (truth + 0.3 * field(9, 3)).where(truth.x > 6)
        both = assisted_mean(samples, proxy, 12, method="co-kriging")
        results = (
            block_krige(samples, truth.coarsen(x=12, y=12).mean()),
            assisted_mean(samples, classes, 12, method="indicator-kriging"),
            both,
        )
        errors.append([misses(found, truth) for found in results] + [misses(both, truth) / both.sd])
    plain, indicator, together, score = np.sqrt(np.mean(np.square(errors), axis=(0, 2, 3)))
    assert indicator < 0.85 * plain and together < 0.6 * plain and 0.6 < score < 1.5
