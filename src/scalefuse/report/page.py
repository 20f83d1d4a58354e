"""The report: one page that needs no network."""

from typing import Any

import jinja2
import numpy as np
import pandas as pd

from scalefuse.fusion.result import summary
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.fusion.result.wording import in_words
from scalefuse.geometry.crs import metres_per_unit
from scalefuse.report import plots
from scalefuse.report.charts import Plot
from scalefuse.report.findings import all_warnings, inputs_in_words, judge, main_contests, standing
from scalefuse.report.frames import Slides
from scalefuse.report.images import LEVELS
from scalefuse.report.stations import Network
from scalefuse.validation import diagnostics
from scalefuse.validation.sampling import Sample

_SERIES_SHOWN, _FEWEST_IN_A_SERIES = 9, 3


def diagnostic_plots(sample: Sample) -> list[Plot]:
    setup, bounds = sample.fitted.setup, sample.fitted.store.summary.bounds
    along_x, along_y = metres_per_unit(setup.crs, bounds[[1, 3]].mean(keepdims=True))
    curves = diagnostics.correlation_curves(sample)
    return [
        plots.transform_histograms(diagnostics.transform_histograms(sample)),
        plots.residual_variograms(diagnostics.residual_variograms(sample), sources=setup.sources),
        plots.covariate_response(diagnostics.covariate_response(sample)),
        plots.source_pairs(diagnostics.source_pairs(sample)),
        plots.correlation_curves(curves, axis="space"),
        plots.correlation_curves(curves, axis="time"),
        plots.correlation_maps(
            diagnostics.correlation_maps(sample), stretch=along_x[0] / along_y[0]
        ),
    ]


def render(
    fitted: FittedModel,
    *,
    slides: list[Slides],
    network: Network,
    series: dict[str, Any] | None,
    figures: list[Plot],
    validation: dict[str, pd.DataFrame] | None,
    collocation: pd.DataFrame,
    notes: list[str],
    job: str,
    versions: dict[str, str],
) -> str:
    """`validation` holds the scores, the calibration and the series; `notes` are warnings."""
    table = validation["scores"] if validation else None
    warnings = all_warnings(fitted, table, notes)
    scores, checks = [], []
    if validation:
        overall = validation["scores"].query("period in ('observed', 'forecast')")
        scores = overall.to_dict("records")
        checks = [
            plots.calibration(validation["calibration"], sources=fitted.setup.sources),
            plots.held_out_series(_varied(validation["series"])),
        ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = lambda value, style: (
        "" if pd.isna(value) else format(value, style)
    )
    environment.filters["standing"] = standing
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template("page.html").render(
        variable=fitted.setup.variable,
        inputs=inputs_in_words(fitted),
        headline=summary.headline(fitted),
        found=in_words(fitted),
        warnings=warnings,
        verdict=judge(fitted, network, table, warnings),
        contests=main_contests(fitted, table),
        slides=[(deck, _marks(deck, network)) for deck in slides],
        series=series,
        crowded=len(network.places) > len(network.marked),
        levels=LEVELS,
        scores=scores,
        checks=[plot for plot in checks if len(plot)],
        headings=summary.HEADINGS,
        parameters=summary.parameter_lines(fitted),
        collocation=collocation.to_dict("records"),
        scale_note=summary.scale_note(fitted),
        figures=[plot for plot in figures if len(plot)],
        job=job,
        versions=versions,
    )


def _marks(deck: Slides, network: Network) -> dict[str, Any]:
    """Where each marked station lies on the sheet, or None; and an SVG path of dots there."""
    found = deck.sheet.place(*network.marked[["x", "y"]].to_numpy(float).T).round(2)
    places = [place if 0 <= min(place) <= max(place) <= 100 else None for place in found.tolist()]
    dots = ["M{} {}h0".format(*place) for place in places if place]
    return {"places": places, "path": "".join(dots), "size": 6 if len(dots) < 250 else 3}


def _varied(series: pd.DataFrame) -> pd.DataFrame:
    """One site of each hold-out and source comes before a second of any."""
    if not len(series):
        return series
    keys = ["hold_out", "source", "site"]
    lengths = series.groupby(keys, sort=False).size()
    sites = lengths[lengths >= min(lengths.max(), _FEWEST_IN_A_SERIES)].reset_index()[keys]
    turn = sites.groupby(keys[:2]).cumcount().to_numpy()
    return sites.iloc[np.sort(np.argsort(turn, kind="stable")[:_SERIES_SHOWN])].merge(
        series, on=keys
    )
