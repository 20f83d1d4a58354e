import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import scalefuse as sf
from scalefuse.cluster.runner import thread_runner
from scalefuse.validation.collocation import beside_the_fit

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
        return beside_the_fit(fitted, runner).set_index("source"), seen


def test_errors_are_recovered_through_gains_offsets_and_shifted_clocks():
    found, seen = collocated()
    found, truth = found.loc[list(ERRORS)], list(ERRORS.values())
    assert_allclose(found.fitted_sd, np.sqrt(FIXED["error_variance"]))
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


def report_of(seen, cli, tmp_path):
    job = "[model]\nneighbors = 3\n[[model.covariance]]\n"
    job += 'variance = 1\nrange = "100 m"\ntime_range = "1 h"\n'
    for name, values in seen.items():
        values.to_netcdf(tmp_path / f"{name}.nc")
        job += f'[sources.{name}]\npath = "{name}.nc"\ncrs = "local"\n'
        job += "error_variance = 0.16\nsite_variance = 0\n"
    (tmp_path / "job.toml").write_text(job)
    for step in ("fit", "report"):
        outcome = cli(step, tmp_path / "job.toml", "--out", tmp_path / "out", "--workers", 1)
        assert outcome.status == 0, outcome.err
    return (tmp_path / "out" / "report.html").read_text()


def test_the_report_sets_them_beside_the_fitted_errors(cli, tmp_path):
    found, seen = collocated(days=30)
    row = f'radar</td><td class="n">0.400</td><td class="n">{found.error_sd["radar"]:#.3g}<'
    assert row in report_of(seen, cli, tmp_path)


def test_the_report_gives_the_reason_in_place_of_an_empty_table(cli, tmp_path):
    page = report_of(collocated(days=5)[1], cli, tmp_path)
    assert "no figure, because fewer than 100 values" in page and "By collocation" not in page


@pytest.mark.parametrize("apart", [0, 5000])
def test_one_survey_by_three_instruments(apart):
    random = np.random.default_rng(1)
    table = pd.DataFrame(random.uniform(0, 1e6, (1500, 2)), columns=["x", "y"])
    truth = random.normal(size=1500)
    sources = {
        name: sf.Source(
            path=table.assign(x=table.x + n * apart, v=random.normal(truth, sd)), **FIXED
        )
        for n, (name, sd) in enumerate(ERRORS.items())
    }
    model = sf.Model(covariance=[sf.Covariance(variance=1, range="100 m")], neighbors=3)
    with thread_runner(1) as runner:
        found = beside_the_fit(sf.fit(sources, model=model, workers=1), runner)
    assert_allclose(found.error_sd, np.nan if apart else list(ERRORS.values()), atol=0.05)
