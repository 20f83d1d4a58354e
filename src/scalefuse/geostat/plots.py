"""Variogram plots, and what the plots of network methods share."""

from collections.abc import Mapping
from io import BytesIO
from os import PathLike

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from scalefuse.errors import InputError
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.sample import SampleVariogram
from scalefuse.location import Location

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
_MARKERS = "os^Dv"
_FORMATS = ("png", "svg", "pdf", "jpg")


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
        axes.plot(lags / metres, model.semivariance(lags), color=color, label=str(model))
    axes.set(xlabel=f"distance ({unit})", ylabel="semivariance", xlim=(0, reach / metres))
    axes.set_ylim(bottom=min(0, axes.dataLim.y0 * 1.05))
    axes.legend(frameon=False, fontsize="small")
    return figure


def plain(text: object) -> str:
    """A user's text, which matplotlib is not to read as mathematics or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def label_times(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))


def figure_format(path: "str | PathLike[str]") -> str:
    location = Location.of(path)
    ending = location.name.rpartition(".")[2].lower()
    if ending not in _FORMATS:
        raise InputError(f"{location}: a plot's name must end in .{', .'.join(_FORMATS)}.")
    return ending


def save_figure(figure: Figure, path: "str | PathLike[str]") -> None:
    image = BytesIO()
    figure.savefig(image, format=figure_format(path), dpi=110)
    try:
        Location.of(path).write_bytes(image.getvalue())
    except OSError as error:
        raise InputError(f"{Location.of(path)}: {error.strerror}. Choose another path.") from None
