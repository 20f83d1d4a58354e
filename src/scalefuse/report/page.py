"""The report: one page that needs no network."""

from importlib.resources import files

import jinja2
import numpy as np
import pandas as pd

from scalefuse.fusion.result import summary
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.geometry.crs import metres_per_unit
from scalefuse.report import plots
from scalefuse.report.charts import Plot
from scalefuse.report.findings import inputs_in_words, scores_in_words
from scalefuse.report.frames import Slides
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
    figures: list[Plot],
    validation: dict[str, pd.DataFrame] | None,
    notes: list[str],
    job: str,
    versions: dict[str, str],
) -> str:
    """`validation` holds the scores, the calibration and the series; `notes` are warnings."""
    sentences: list[str] = []
    warnings: list[str] = []
    scores, checks = [], []
    if validation:
        sentences, warnings = scores_in_words(validation["scores"], fitted.setup.variable.units)
        overall = validation["scores"].query("period in ('observed', 'forecast')")
        scores = overall.to_dict("records")
        checks = [
            plots.calibration(validation["calibration"], sources=fitted.setup.sources),
            plots.held_out_series(_varied(validation["series"])),
        ]
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["number"] = lambda value, style: (
        "" if pd.isna(value) else format(value, style)
    )
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    return template.render(
        variable=fitted.setup.variable,
        inputs=inputs_in_words(fitted),
        headline=summary.headline(fitted),
        warnings=[*fitted.warnings, *warnings, *notes],
        sentences=sentences,
        slides=slides,
        scores=scores,
        checks=[plot for plot in checks if len(plot)],
        headings=summary.HEADINGS,
        parameters=summary.parameter_lines(fitted),
        scale_note=summary.scale_note(fitted),
        figures=[plot for plot in figures if len(plot)],
        job=job,
        versions=versions,
    )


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
