"""A research chain on the plane of spatial and temporal support."""

import io
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scalefuse.errors import InputError
from scalefuse.location import Location

if TYPE_CHECKING:
    from scalefuse.advisor.chain import ResearchChain

_STYLES = {"data": ("o", "#0072B2"), "model": ("s", "#E69F00"), "target": ("D", "#009E73")}
_FORMATS = ("png", "svg", "pdf")
_BACKING = {"facecolor": "white", "edgecolor": "none", "pad": 1.5, "alpha": 0.9}


def draw_chain(chain: "ResearchChain", location: Location) -> None:
    if (kind := location.name.rsplit(".", 1)[-1].lower()) not in _FORMATS:
        raise InputError(f"{location}: a drawing's name must end in .png, .svg or .pdf.")
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    plot = figure.subplots()
    places = {name: (n.support("space"), n.support("time")) for name, n in chain.nodes.items()}
    for role, (marker, colour) in _STYLES.items():
        if points := [places[name] for name, node in chain.nodes.items() if node.kind == role]:
            x, y = zip(*points, strict=True)
            plot.plot(x, y, marker, color=colour, markersize=11, label=role, zorder=3)
    for place in dict.fromkeys(places.values()):
        names = ", ".join(name for name, own in places.items() if own == place)
        offset = {"xytext": (0, -12), "textcoords": "offset points", "ha": "center", "va": "top"}
        plot.annotate(names, place, parse_math=False, weight="bold", bbox=_BACKING, **offset)  # type: ignore[arg-type]
    _draw_links(plot, chain, places)
    plot.set(xlabel="Spatial support (log10 m²)", ylabel="Temporal support (log10 years)")
    plot.margins(0.18)
    plot.grid(color="0.92")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=110)
    location.write_bytes(content.getvalue())


def _draw_links(plot: Axes, chain: "ResearchChain", places: dict[str, tuple[float, float]]) -> None:
    changes: dict[tuple[str, str], list[str]] = {}
    for step in chain.transfers():
        if step.advice is not None:
            methods = "/".join(method.id for method in step.advice.methods)
            label = f"{step.axis} {step.direction} {methods}".strip()
            changes.setdefault((step.start, step.end), []).append(label)
    for (start, end), labels in changes.items():
        arrow = {"arrowstyle": "-|>", "color": "0.35", "shrinkA": 8, "shrinkB": 8}
        plot.annotate("", places[end], places[start], arrowprops=arrow, zorder=2)
        x, y = (0.6 * a + 0.4 * b for a, b in zip(places[start], places[end], strict=True))
        plot.text(x, y, "\n".join(labels), ha="center", va="center", size=9, bbox=_BACKING)
