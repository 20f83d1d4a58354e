"""Simulated stations under a whole satellite grid, against the best possible map."""

import pandas as pd
import pytest

from benchmarks import grid_cases

pytestmark = pytest.mark.usefixtures("shared")


def test_the_satellites_lasting_bias_stays_out_of_the_map_and_inside_the_intervals(tmp_path):
    """With 1,369 pixels. Without that component, these would be 1.39 and 78 %."""
    grid_cases.write_case(tmp_path, "37,20,50", 0)
    truth, best = (pd.read_csv(tmp_path / f"{name}.csv").sm for name in ("truth", "best"))
    found = grid_cases.predict(tmp_path).reset_index()
    assert ((found.estimate - truth) ** 2).sum() < 1.06**2 * ((best - truth) ** 2).sum()
    assert 0.92 < truth.between(found.lower, found.upper).mean() < 0.99


def test_a_useless_satellite_leaves_the_stations_map(tmp_path):
    grid_cases.write_case(tmp_path, "12,20,20,useless", 0, with_best=False)
    fused, alone = (grid_cases.predict(tmp_path, alone=alone) for alone in (False, True))
    assert (((fused.estimate - alone.estimate) / alone.sd) ** 2).mean() ** 0.5 < 0.1
    assert (fused.sd / alone.sd).between(0.98, 1.02).all()
