import base64
import io
import os
import re
import shutil
import subprocess
import tomllib
from html import unescape
from xml.etree import ElementTree

import dense_reference as dense
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import scalefuse as sf
from scalefuse.report import plots
from scalefuse.report.images import VALUES
from scalefuse.validation import diagnostics

NAME = "<img src=x onerror=alert(1)></script>$a$ '&"
DRIVER = """<script nonce="slider">
const slider = document.querySelector("input"), seen = [];
for (const k of [0, 14]) {
  slider.value = k;
  slider.dispatchEvent(new Event("input"));
  const shown = [...document.querySelectorAll(".frames img")].filter(image => image.offsetWidth);
  seen.push(document.querySelector("output").textContent, ...shown.map(image => image.alt));
}
addEventListener("load", () => {
  const broken = [...document.images].filter(image => !image.naturalWidth).length;
  const fetched = performance.getEntriesByType("resource").length;
  const wide = document.documentElement.scrollWidth > innerWidth;
  document.title = [broken, fetched, wide, ...seen].join("|");
});
</script>"""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    from scalefuse.job.init.demo import write_demo

    out = tmp_path_factory.mktemp("demo")
    sf.run(write_demo(str(out)), out=out)
    return out


def test_the_demo_recovers_its_truth_and_reports_it(demo):
    fitted, page = sf.load(demo), (demo / "report.html").read_text()
    biases = fitted.values["sources"]["satellite_b"]
    assert [biases["additive_bias"], biases["multiplicative_bias"]] == pytest.approx(
        [-0.1, 0.15], abs=0.05
    )
    scores = pd.read_csv(demo / "validation.csv").query("hold_out == 'sites'").set_index("method")
    assert (scores.fusion_gain.drop("fusion") > 0).sum() == 5
    assert f"RMSE {scores.rmse['fusion']:.3g} m3 m-3" in page
    assert "Fusion of simulated soil moisture" in page
    assert len(drawings := re.findall("<svg.*?</svg>", page, re.DOTALL)) >= 8
    assert all(len(ElementTree.fromstring(svg)) for svg in drawings)
    assert len(page) < 2e6
    shown = tomllib.loads(unescape(re.search("<pre>(.*)</pre>", page, re.DOTALL)[1]))
    assert shown["model"] == tomllib.loads((demo / "job.toml").read_text())["model"]


def test_the_slider_works_offline_in_a_browser(demo, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("needs Chromium")
    (tmp_path / "page.html").write_text(
        (demo / "report.html").read_text().replace("</body>", DRIVER)
    )
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --window-size=600,900 --dump-dom"
    )
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "page.html").as_uri())
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    layers = ["stations", "satellite_a", "satellite_b", "Estimate", "Standard deviation"]
    expected = ["0", "0", "false"]
    for day in ("2024-06-01", "2024-06-15 (forecast)"):
        expected += [day, *(f"{layer} {day}" for layer in layers)]
    assert re.search("<title>(.*?)</title>", dom)[1].split("|") == expected


def test_the_demo_spares_what_is_not_its_own(cli, demo, tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    assert cli("demo", "--out", tmp_path).status == 2
    edited = shutil.copytree(demo / ".scalefuse", tmp_path / "edited/.scalefuse").parent
    (edited / "job.toml").write_text("mine")
    assert "has been edited" in cli("demo", "--out", edited).err
    assert {(folder / "job.toml").read_text() for folder in (tmp_path, edited)} == {"mine"}


def write_job(folder, table, more=""):
    table.to_csv(folder / "s.csv", index=False)
    (folder / "job.toml").write_text(f"""
        variable = {{ name = "{NAME}", units = "{NAME}" }}
        domain = {{ crs = "local" }}
        sources."{NAME}" = {{ path = "s.csv", value = "value", storage_options.secret = "hunter2" }}
        output.storage_options.secret = "hunter2"  # hunter2
        {more}
    """)
    return folder / "job.toml", "--out", folder / "out"


def test_names_stay_text_and_stale_results_are_not_shown(cli, tmp_path):
    table = dense.stations(days=6)
    table["station"] += NAME
    target = 'targets.map.resolution = "10 km"'
    arguments = write_job(tmp_path, table, target)
    assert [cli(step, *arguments).status for step in ("run", "validate", "report")] == [0, 0, 0]
    page = (tmp_path / "out/report.html").read_text()
    assert "<img src=x" not in page and page.count("</script>") == 1 and "hunter2" not in page
    assert NAME in unescape(page) and "Hold-out series" in page
    fitted = sf.load(tmp_path / "out")
    assert "<img" not in fitted._repr_html_() and NAME in str(fitted)

    write_job(tmp_path, table.assign(value=table.value * 2), target)
    assert [cli(step, *arguments).status for step in ("fit", "report")] == [0, 0]
    page = (tmp_path / "out/report.html").read_text()
    assert "validation.csv is of other observations" in page and "Hold-out series" not in page
    assert "map.zarr is missing or out of date" in page and "Standard deviation" not in page


def test_north_is_up_and_a_large_map_stays_small(cli, tmp_path):
    table = dense.stations(count=60, days=1).drop(columns="time")
    table["value"] += (table.y - table.x) / 1e3
    assert cli("run", *write_job(tmp_path, table, 'targets.map.resolution = "250 m"')).status == 0
    page = (tmp_path / "out/report.html").read_text()
    for layer in ("Estimate", "&lt;img"):
        data = re.search(f'alt="{layer}[^"]*" src="data:image/png;base64,([^"]*)', page)[1]
        image = Image.open(io.BytesIO(base64.b64decode(data)))
        assert max(image.size) <= 320
        rows, columns = np.nonzero(np.asarray(image) < 80)
        assert np.corrcoef(np.asarray(image)[rows, columns], -rows - columns)[0, 1] > 0.98
    assert bytes(image.getpalette()[:3]).hex() == VALUES[0][1:]


@pytest.mark.parametrize("shape", ["one station", "one day", "constant", "two rows", "exact times"])
def test_degenerate_jobs_still_get_a_report(cli, tmp_path, shape):
    table = {
        "one station": dense.stations(count=1, days=20),
        "one day": dense.stations(days=1),
        "constant": dense.stations().assign(value=0.3),
        "two rows": dense.stations(count=2, days=1).drop(columns="time"),
        "exact times": dense.stations().assign(time=pd.date_range("2020", periods=40, freq="7min")),
    }[shape]
    assert cli("run", *write_job(tmp_path, table)).status == 0
    page = re.sub('base64,[^"]*', "", (tmp_path / "out/report.html").read_text())
    assert f"{len(table)} observations went in" in page
    assert not re.search(r"\bnan\b", page)


def test_the_summary_gives_units_and_standard_errors(demo, tmp_path):
    fitted = sf.load(demo)
    value, error = (
        part["model"]["covariance"][0]["range"] for part in (fitted.values, fitted.standard_errors)
    )
    numbers = re.search(r" range +([\d.]+) km +([\d.]+) km", repr(fitted)).groups()
    assert float(numbers[0]) == pytest.approx(float(value.split()[0]), rel=1e-3)
    assert float(numbers[1]) == pytest.approx(float(error.split()[0]), rel=0.05)
    table = diagnostics.source_pairs(fitted)
    plots.source_pairs(table).save(tmp_path / "pairs.svg")
    assert "satellite_b" in "".join(ElementTree.parse(tmp_path / "pairs.svg").getroot().itertext())
