"""Wet days and monthly totals at held-out gauges."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import scalefuse as sf


@pytest.fixture(scope="module", params=[("mm", 1.0), ("m", 1e-3)])
def validated(request):
    """Simulated gauges in June and a part of July. One misses a day of June."""
    (units, millimetre), random = request.param, np.random.default_rng(1)
    days, x = pd.date_range("2024-06-01", periods=40), np.arange(8) * 2e3
    day, site = np.indices((40, 8)).reshape(2, -1)
    rain = np.exp(random.normal(0, 1, 40)[day] + random.normal(0, 0.5, 320)) * millimetre
    rows = pd.DataFrame({"station": site, "x": x[site], "y": 0, "time": days[day], "rain": rain})
    source = sf.Source(rows.drop(index=8), value="rain", units=units, crs="local")
    fitted = sf.fit({"gauges": source}, step="1 d", transform="log", structure="simple")
    return sf.validate(fitted, hold_out="sites", folds=4, refit=False), millimetre


def test_wet_days_are_scored_by_each_methods_probability(validated):
    result, millimetre = validated
    scores = result.scores.query("period == 'observed'").set_index("method")
    for method, rows in result.held_out.groupby("method"):
        wet, chance = rows.value >= millimetre, (rows.estimate >= millimetre) / 1
        if rows.latent_sd.notna().all():
            chance = stats.norm.sf(np.log(millimetre), rows.latent_mean, rows.latent_sd)
        assert scores.brier[method] == pytest.approx(np.mean((chance - wet) ** 2))
        assert scores.detection[method] == pytest.approx(np.mean(chance[wet] > 0.5), nan_ok=True)
        if (chance > 0.5).any():
            assert scores.false_alarms[method] == pytest.approx(np.mean(~wet[chance > 0.5]))
    assert scores.brier.idxmin() == "fusion"


def test_whole_months_are_scored_as_the_sums_of_their_days(validated):
    result = validated[0]
    (totals,) = result.scores.query("period == 'monthly totals'").to_dict("records")
    june = result.held_out.query("method == 'fusion' and time.dt.month == 6 and x > 0")
    errors = (june.estimate - june.value).groupby(june.x).sum()
    assert totals["values"] == 7 and totals["coverage"] > 0.8
    assert totals["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert "monthly totals" in str(result) and "brier" in str(result)
