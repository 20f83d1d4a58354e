import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import scalefuse as sf
from scalefuse.cluster.runner import thread_runner
from scalefuse.validation.collocation import triple_collocation

ERRORS = {"ground": 0.2, "radar": 0.5, "model": 0.3}
AXIS = np.arange(3) * 1000.0 + 500
FIXED = {"error_variance": 0.1, "site_variance": 0, "crs": "local", "value": "v"}


def collocated(days=400, names=tuple(ERRORS), radar_gain=1.5):
    """Simulated: nine cells, with stations that have offsets, and two products on the cells."""
    random, times = np.random.default_rng(0), pd.date_range("2020", periods=days)
    truth = xr.DataArray(random.normal(size=(days, 3, 3)), {"time": times, "y": AXIS, "x": AXIS})
    lines = {"ground": (1, random.normal(size=(3, 3))), "radar": (radar_gain, 2), "model": (0.7, 0)}
    seen = {
        name: (gain * truth + offset + random.normal(0, ERRORS[name], truth.shape)).rename("v")
        for name, (gain, offset) in lines.items()
    }
    ground = seen["ground"].to_dataframe().reset_index()
    paths = seen | {"ground": ground.assign(x=ground.x + 300, y=ground.y - 200)}
    paths["radar"] = seen["radar"].assign_coords(time=times + pd.Timedelta("5h"))
    component = sf.Covariance(variance=1, range="100 m", time_range="1 h")
    fitted = sf.fit(
        {name: sf.Source(path=paths[name], **FIXED) for name in names},
        model=sf.Model(covariance=[component], neighbors=3),
        workers=1,
    )
    with thread_runner(1) as runner:
        return triple_collocation(fitted.store, runner).set_index("source"), seen


def test_errors_are_recovered_through_gains_offsets_and_shifted_clocks():
    found, seen = collocated()
    found, truth = found.loc[list(ERRORS)], list(ERRORS.values())
    assert list(found.triplets) == [3600] * 3 and list(found.sites) == [9] * 3
    assert_allclose(found.error_sd, truth, atol=0.025)
    assert ((found.lower < truth) & (truth < found.upper)).sum() >= 2
    assert (found.upper - found.lower).max() < 0.08
    assert_allclose(found.correlation["radar"], 1.5 / np.hypot(1.5, 0.5), atol=0.005)
    # The difference notation of Stoffelen (1998), after scaling the others to the first.
    a, b, c = ((v - v.mean("time")).values.ravel() for v in seen.values())
    b, c = b * (a @ c) / (b @ c), c * (a @ b) / (c @ b)
    assert found.error_sd["ground"] ** 2 == pytest.approx((a - b) @ (a - c) / (3600 - 9))


@pytest.mark.parametrize(
    ("options", "note"), [({"days": 10}, "fewer than"), ({"days": 40, "radar_gain": 0}, "hardly")]
)
def test_what_cannot_be_told_gets_a_note_and_no_number(options, note):
    found, _ = collocated(**options)
    assert found.error_sd.isna().all() and found.note.str.contains(note).all()


def test_two_sources_give_no_row():
    assert collocated(days=5, names=("ground", "model"))[0].empty
