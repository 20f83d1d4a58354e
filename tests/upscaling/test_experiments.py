"""The published experiments, through the example that reruns them."""

import runpy
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(Path(__file__).parents[2] / "examples" / "upscaling_experiments.py")


def test_least_power_withstands_outliers(example):
    table = example["accuracy_and_outliers"](seeds=2)
    rise = table["ours, rise %"]
    assert rise["lpe"] < 5 and rise["gslpe"] < 10 and rise["idwlpe"] < 10 and rise["mean"] > 30
    # On this even grid the kriging weights are nearly equal, so block kriging must score as the
    # mean does. The paper's 1.000 is far above its own mean, and is no yardstick for it.
    expected = table["paper, clean"].copy()
    expected["block-kriging"] = expected["mean"]
    assert (table["ours, clean"] - expected).abs().max() < 0.07
    for column in ("ours, clean", "ours, outliers"):
        assert table[column]["block-kriging"] == pytest.approx(table[column]["mean"], rel=0.01)
    assert table["ours, clean"]["gslpe as printed"] == pytest.approx(2.7, abs=0.2)


def test_errors_settle_above_twenty_sensors(example):
    errors = example["stability"]([2, 20, 80], repeats=2)
    assert (errors.loc[2] > 1.2 * errors.loc[80]).all()
    assert (errors.loc[20] < 1.07 * errors.loc[80]).all()
