import dense_reference as dense
import numpy as np
import pandas as pd
import pytest

import scalefuse as sf
from scalefuse.validation import baselines

GOOD = sf.Covariance(variance=1, range="30 km", time_range="4 d")
SITES = sf.Validation(hold_out="sites", folds=3)


def fit(sources, covariance=GOOD, step="1 d"):
    errors = {"value": "value", "error_variance": 0.04, "site_variance": 0}
    return sf.fit(
        {name: sf.Source(**errors | keys) for name, keys in sources.items()},
        domain=sf.Domain(crs="local", step=step),
        model=sf.Model(covariance=[covariance]),
    )


def by_hand(row, others, most=None):
    squared = ((others.x - row.x) ** 2 + (others.y - row.y) ** 2).nsmallest(most or len(others))
    return (others.value[squared.index] / squared).sum() / (1 / squared).sum()


@pytest.mark.parametrize("case", ["daily", "staggered", "hourly", "many"])
def test_inverse_distance_weighs_the_training_stations_of_the_same_time(case, monkeypatch):
    table = dense.stations(count=12).sample(frac=0.8, random_state=0)
    table["moment"] = table.time
    if case == "staggered":
        table["time"] += pd.to_timedelta(table.station.str[1:].astype(int), "min")
    if case == "hourly":
        table["time"] = dense.START + (table.time - dense.START) / 24
    if case == "many":
        monkeypatch.setattr(baselines, "_MOST_STATIONS", 3)
        monkeypatch.setattr(baselines, "_NEAREST_OF_MORE", 3)
    wet = dense.stations(seed=1).assign(value=lambda rows: rows.value + 9)
    sources = {"a": {"path": table}, "wet": {"path": wet, "additive_bias": 9}}
    held = sf.validate(fit(sources, step=None), SITES).held_out
    held = held.query("method == 'inverse distance' and source == 'a'")
    assert len(held) == len(table)
    for row in held.merge(
        table[["station", "time", "moment"]].rename(columns={"station": "site"})
    ).itertuples():
        out = held.site[held.fold == row.fold]
        others = table[(table.moment == row.moment) & ~table.station.isin(out)]
        assert row.estimate == pytest.approx(by_hand(row, others, 3 if case == "many" else None))


@pytest.mark.parametrize("offset", [0.5, 273])
def test_a_pixel_in_other_units_is_no_baseline(offset):
    pixels = {"path": dense.pixels() + offset, "additive_bias": offset}
    scores = sf.validate(fit({"a": {"path": dense.stations()}, "b": pixels}), SITES).scores
    assert ("nearest pixel of b" in set(scores.method)) == (offset < 1)


def test_losing_to_a_baseline_is_a_warning(caplog):
    sources = {"a": {"path": dense.stations(count=60)}}
    assert not sf.validate(fit(sources), SITES).warnings and "loses" not in caplog.text
    blind = sf.Covariance(variance=1, range="10 m", time_range="4 d")
    result = sf.validate(fit(sources, blind), SITES)
    rmse = result.scores.set_index("method").rmse
    loss = f"inverse distance (RMSE {rmse['fusion']:#.3g} against {rmse['inverse distance']:#.3g})"
    assert result.warnings == [f"a, at held-out sites: the fusion loses to {loss}."]
    assert all(loss in text for text in (caplog.text, repr(result), result._repr_html_()))


@pytest.mark.parametrize("labels", [[10, 2, 2, 10, None, 1], ["b", "a", "a", "b", None, "c"]])
@pytest.mark.parametrize("place", ["values", "sites", "unnamed"])
def test_folds_come_from_a_column(labels, place):
    table = dense.stations(count=6)
    sites = table[:6][["station", "x", "y"]].assign(Part=labels)
    source = {"path": table.merge(sites)}
    if place == "sites":
        source = {"path": table.drop(columns=["x", "y"]), "sites": sites}
    if place == "unnamed":
        source["path"] = source["path"].drop(columns="station")
    held = sf.validate(fit({"a": source}), sf.Validation(fold_column="part")).held_out
    found = held.query("hold_out == 'sites'").groupby("x").fold.agg(set).to_dict()
    assert found == {x: {str(label)} for x, label in zip(sites.x, labels, strict=True) if label}


def test_bad_folds_are_refused(tmp_path):
    table = dense.stations(count=6).assign(day=lambda rows: rows.time.dt.day, all="x")
    fitted = fit({"a": {"path": table.rename(columns={"day": "part"})}})
    for column, named in [("part", "site S. in the folds"), ("fold", "no site"), ("all", "every")]:
        with pytest.raises(sf.InputError, match=named):
            sf.validate(fitted, sf.Validation(fold_column=column))
    with pytest.raises(sf.InputError, match='Add "sites"'):
        sf.Validation(fold_column="part", hold_out="blocks")
    fitted.save(tmp_path / "model")
    with pytest.raises(sf.InputError, match="loaded model"):
        sf.validate(sf.load(tmp_path / "model"), sf.Validation(fold_column="part", refit=False))


def test_a_run_follows_its_fold_column_and_reports_a_loss(cli, tmp_path):
    (tmp_path / "job.toml").write_text("""
        domain.crs = "local"
        sources.a = { path = "a.csv", value = "value", error_variance = 0.04, site_variance = 0 }
        model.covariance = [{ variance = 1, range = "10 m", time_range = "4 d" }]
        validation = { hold_out = "sites", fold_column = "part", during_run = true }
    """)
    table = dense.stations(count=60)
    for count in (2, 3):
        table.assign(part=np.arange(len(table)) % count).to_csv(tmp_path / "a.csv", index=False)
        outcome = cli("run", tmp_path / "job.toml", "--out", tmp_path / "out")
        assert pd.read_csv(tmp_path / "out/validation/held_out.csv").fold.nunique() == count
    for text in (outcome.err, (tmp_path / "out/report.html").read_text()):
        assert "the fusion loses to inverse distance" in text
    assert "Do not rely on this map" in text
