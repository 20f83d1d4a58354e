"""Variogram plots."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from scalefuse.geostat.figures import COLORS, plain
from scalefuse.geostat.models import Variogram, is_isotropic
from scalefuse.geostat.sample import SampleVariogram

_MARKERS = "os^Dv"


def plot_variogram(
    sample: SampleVariogram | Mapping[str, SampleVariogram], *models: Variogram
) -> Figure:
    """One sample variogram or several by label, with any models. Marker area shows the pairs."""
    samples = dict(sample) if isinstance(sample, Mapping) else {"sample": sample}
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    most = max(each.pairs.max(initial=1) for each in samples.values())
    reach = max(each.upper.max(initial=0) for each in samples.values()) or 1.0
    unit, metres = ("km", 1000) if reach > 5000 else ("m", 1)
    for number, (label, each) in enumerate(samples.items()):
        axes.scatter(
            each.distance / metres,
            each.semivariance,
            s=10 + 50 * each.pairs / most,
            color=COLORS[number % len(COLORS)],
            marker=_MARKERS[number % len(_MARKERS)],
            label=plain(label),
        )
    lags = np.linspace(reach / 1000, reach, 200)
    for number, model in enumerate(models, len(samples)):
        color = COLORS[number % len(COLORS)]
        if is_isotropic(model):
            axes.plot(lags / metres, model.semivariance(lags), color=color, label=str(model))
            continue
        for own, each in enumerate(samples.values()):  # a curve in each sample's direction
            curve = model.semivariance(lags, direction=each.direction)
            label = "" if own else str(model).replace(" + ", "\n+ ")
            axes.plot(lags / metres, curve, color=COLORS[own % len(COLORS)], label=label)
    axes.set(xlabel=f"distance ({unit})", ylabel="semivariance", xlim=(0, reach / metres))
    axes.set_ylim(bottom=min(0, axes.dataLim.y0 * 1.05))
    axes.legend(frameon=False, fontsize="small")
    return figure
