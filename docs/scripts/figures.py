"""Redraw the manual's figures, all or by name: `make figures FIGURES="mixing draws"`."""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from docs.scripts import charts, maps, radar, rain, sketches
from docs.scripts.drawing import STYLE, save_small
from docs.scripts.jobs import ROOT, Jobs, UnavailableError, python

Drawer = Callable[[Jobs, Path], object]
"""Writes a PNG file."""


def _plotted(draw: Callable[[Jobs], Figure]) -> Drawer:
    return lambda jobs, path: draw(jobs).savefig(path)


def _without_jobs(draw: Callable[[], Figure]) -> Drawer:
    return lambda _, path: draw().savefig(path)


def _by_example(script: str, data: str, flag: str) -> Drawer:
    return lambda jobs, path: python(f"examples/{script}", jobs.data_of(data), flag, path)


def _by_module(*words: str) -> Drawer:
    return lambda _, path: python("-m", *words, "--plot", path)


def _report(jobs: Jobs, path: Path) -> None:
    browser = shutil.which("chromium")
    if browser is None:
        raise UnavailableError("Chromium is not installed")
    flags = [
        *("--headless", "--disable-gpu", "--disable-background-networking", "--hide-scrollbars"),
        *("--disable-component-update", "--no-first-run", "--window-size=1000,760"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
        f"--user-data-dir={path.with_name('browser')}",
        f"--screenshot={path}",
    ]
    page = (jobs.demo() / "report.html").as_uri()
    subprocess.run([browser, *flags, page], check=True, capture_output=True)


FIGURES: dict[str, Drawer] = {
    "supports": _without_jobs(sketches.supports),
    "components": _without_jobs(sketches.components),
    "mixing": _without_jobs(sketches.mixing),
    "errors": _without_jobs(sketches.errors),
    "site-sd": _without_jobs(sketches.site_sd),
    "hold-outs": _without_jobs(sketches.hold_outs),
    "league": _without_jobs(charts.league),
    "research-chain": _by_module(
        "scalefuse", "advise", "examples/scale-transfer/nitrate-chain.toml"
    ),
    "demo": _plotted(maps.demo),
    "report": _report,
    "rain": _plotted(rain.rain),
    "held-out": _plotted(charts.held_out),
    "draws": _plotted(charts.draws),
    "forecast": _plotted(maps.forecast),
    "learned-effects": _plotted(charts.learned_effects),
    "geostat_meuse": _plotted(charts.meuse),
    "eof_cookfarm": _by_example("eof_cookfarm.py", "cookfarm", "--plot"),
    "upscaling_txson": _by_example("upscale_txson.py", "txson", "--plot"),
    "downscaling-ndvi": _by_example("scale-transfer/downscale_ndvi.py", "kings-creek", "--figure"),
    "delaware": _plotted(maps.delaware),
    "hawaii": _plotted(maps.hawaii),
    "radar-rain": _plotted(radar.radar_rain),
    "united-states": _plotted(maps.united_states),
    "orderings": _by_module("benchmarks.orderings", "--every-setting"),
}
"""The slowest come last."""


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Figures: {', '.join(FIGURES)}")
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    parser.add_argument(
        "--reuse",
        type=Path,
        metavar="DIR",
        help="keep the jobs' outputs in DIR/demo, tutorial, delaware, hawaii, conus and radar.nc, "
        "and draw those that are already there as they are",
    )
    parser.add_argument("--days", type=int, help="fit real data over only this many days")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data", metavar="DIR")
    parser.add_argument("--out", type=Path, default=ROOT / "docs/figures", metavar="DIR")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.names if name not in FIGURES]:
        parser.error(f"there is no figure {unknown[0]}. Choose from {', '.join(FIGURES)}.")
    with tempfile.TemporaryDirectory() as scratch, matplotlib.rc_context(STYLE):
        jobs = Jobs(Path(given.reuse or scratch).absolute(), given.data.absolute(), given.days)
        for folder in (jobs.folder, given.out):
            folder.mkdir(parents=True, exist_ok=True)
        for name in given.names or FIGURES:
            draft, path = Path(scratch, f"{name}.png"), given.out / f"{name}.png"
            try:
                FIGURES[name](jobs, draft)
            except UnavailableError as reason:
                print(f"{name}: skipped, since {reason}", flush=True)
            else:
                save_small(draft, path)
                print(f"{name}: {path.stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    main()
