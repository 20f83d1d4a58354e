"""Small charts. A report draws dozens and must not wait, so it writes them straight to SVG.

Through matplotlib, thirty panels take seconds and megabytes. It draws only what a user asks for.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.figures import label_times, plain, save_figure
from scalefuse.location import Location

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH, HEIGHT = 340, 240
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 326, 26, 198
_PANELS_PER_ROW, _LEGEND_LINE = 3, 20
_MOST_NAMES, _LETTERS_ACROSS = 12, 40
_STYLES = {
    "points": 'fill="none" stroke="{}" stroke-width="2.6" stroke-linecap="round" opacity=".6"',
    "dots": 'fill="none" stroke="{}" stroke-width="5.5" stroke-linecap="round"',
    "line": 'fill="none" stroke="{}" stroke-width="1.7" stroke-linejoin="round"',
    "dashes": 'fill="none" stroke="{}" stroke-dasharray="4 3"',
    "area": 'fill="{}" opacity=".2"',
}
_IN_MATPLOTLIB: dict[str, dict[str, Any]] = {
    "points": {
        "linestyle": "",
        "marker": "o",
        "markersize": 2.4,
        "markeredgewidth": 0,
        "alpha": 0.6,
    },
    "dots": {"linestyle": "", "marker": "o"},
    "line": {},
    "dashes": {"linestyle": "--", "linewidth": 0.8},
}
Style = Literal["points", "dots", "line", "dashes", "area"]


def text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    """Cut to a panel's width, with the whole as a tooltip."""
    shown = words if len(words) <= 48 else f"{words[:47]}…"
    tip = "" if shown == words else f"<title>{escape(words)}</title>"
    return (
        f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}>{escape(shown)}{tip}</text>'
    )


class Drawing(Protocol):
    def svg(self) -> str:
        """Elements within `WIDTH` by `HEIGHT`."""

    def draw(self, axes: "Axes") -> None:
        """The same in matplotlib."""


@dataclass
class Panel:
    title: str
    x_label: str
    y_label: str
    dates: bool = False
    """Whether x is days since 1970."""
    names: list[str] = field(default_factory=list)
    """Of x = 0, 1 and so on, if it stands for classes."""
    marks: list[tuple[Style, str, Floats, Floats]] = field(default_factory=list)

    def add(self, style: Style, x: Any, y: Any, shade: str) -> "Panel":
        x, y = np.asarray(x, float), np.asarray(y, float)
        known = np.isfinite(x) & np.isfinite(y)
        self.marks.append((style, shade, x[known], y[known]))
        return self

    def draw(self, axes: "Axes") -> None:
        for style, shade, days, y in self.marks:
            x = pd.to_datetime(days, unit="D") if self.dates else days
            if style == "area":
                axes.fill(x, y, color=shade, alpha=0.2, linewidth=0)
            else:
                axes.plot(x, y, color=shade, **_IN_MATPLOTLIB[style])
        axes.set(title=plain(self.title), xlabel=plain(self.x_label), ylabel=plain(self.y_label))
        if self.names:
            places, names = zip(*self._named_ticks(), strict=True)
            axes.set_xticks(places, [plain(name) for name in names])
        if self.dates:
            label_times(axes)
            axes.xaxis.labelpad = 14  # below the year

    def _named_ticks(self) -> list[tuple[float, str]]:
        """As many, and as long, as there is room for."""
        shown = list(enumerate(self.names))[:: -(-len(self.names) // _MOST_NAMES)]
        room = _LETTERS_ACROSS // len(shown)
        return [(k, name if len(name) <= room else f"{name[: room - 1]}…") for k, name in shown]

    def svg(self) -> str:
        (x0, x1), (y0, y1) = (_limits(np.concatenate([m[k] for m in self.marks])) for k in (2, 3))

        def across(x: Any) -> Any:
            return _LEFT + (x - x0) / (x1 - x0) * (_RIGHT - _LEFT)

        def down(y: Any) -> Any:
            return _BOTTOM - (y - y0) / (y1 - y0) * (_BOTTOM - _TOP)

        parts, grid = [], ""
        of_x = _date_ticks if self.dates else ticks
        for x, label in self._named_ticks() if self.names else of_x(x0, x1):
            grid += f"M{across(x):.1f} {_TOP}V{_BOTTOM}"
            parts.append(text(across(x), _BOTTOM + 15, label))
        for y, label in ticks(y0, y1):
            grid += f"M{_LEFT} {down(y):.1f}H{_RIGHT}"
            parts.append(text(_LEFT - 5, down(y) + 4, label, "end"))
        parts += [
            f'<path d="{grid}" stroke="#e6e6e6"/>',
            f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" stroke="#888" fill="none"/>',
            text((_LEFT + _RIGHT) / 2, 15, self.title, more='font-weight="600"'),
            text((_LEFT + _RIGHT) / 2, _BOTTOM + 33, self.x_label),
            text(-(_TOP + _BOTTOM) / 2, 12, self.y_label, more='transform="rotate(-90)"'),
        ]
        for style, shade, xs, ys in self.marks:
            places = list(map("{:.1f} {:.1f}".format, across(xs).tolist(), down(ys).tolist()))
            path = "h0M".join(places) + "h0" if style in ("points", "dots") else "L".join(places)
            parts += [f'<path d="M{path}" {_STYLES[style].format(shade)}/>'] * bool(places)
        return "".join(parts)


@dataclass(frozen=True, repr=False)
class Plot:
    """Panels with one legend, as the report shows them. It shows itself in notebooks.

    Attributes
    ----------
    title : str
        What is shown.
    caption : str
        How to read it.

    Examples
    --------
    >>> import scalefuse as sf
    >>> from scalefuse.report import plots
    >>> from scalefuse.validation import diagnostics
    >>> fitted = sf.fit(sf.example_data()[0], structure="simple")
    >>> plot = plots.transform_histograms(diagnostics.transform_histograms(fitted))
    >>> plot.title
    'Distribution of the values'
    """

    title: str
    caption: str
    _panels: Sequence[Drawing]
    _legend: dict[str, str] = field(default_factory=dict)
    """Colours by name."""
    _needs: str = "Its table is empty."
    """Why it may have no panels."""

    def __repr__(self) -> str:
        return f"<Plot: {self.title}, {len(self._panels)} panels>"

    def __len__(self) -> int:
        return len(self._panels)

    def svg(self) -> str:
        """The plot as the report holds it.

        Returns
        -------
        str
            The text of an SVG image.

        Examples
        --------
        >>> import scalefuse as sf
        >>> from scalefuse.report import plots
        >>> from scalefuse.validation import diagnostics
        >>> fitted = sf.fit(sf.example_data()[0], structure="simple")
        >>> plot = plots.transform_histograms(diagnostics.transform_histograms(fitted))
        >>> plot.svg()
        '<svg ...</svg>'
        """
        columns = min(max(len(self._panels), 1), _PANELS_PER_ROW)
        parts, x, y = [], _LEFT, 14
        for name, shade in self._legend.items():
            width = 30 + 6.5 * min(len(name), 48)
            if x > _LEFT and x + width > columns * WIDTH:
                x, y = _LEFT, y + _LEGEND_LINE
            parts += [
                f'<circle cx="{x}" cy="{y - 4}" r="5" fill="{shade}"/>',
                text(x + 9, y, name, "start"),
            ]
            x += round(width)
        top = y + 10 if self._legend else 0
        for number, panel in enumerate(self._panels):
            row, column = divmod(number, columns)
            shift = f"translate({column * WIDTH} {top + row * HEIGHT})"
            parts.append(f'<g transform="{shift}">{panel.svg()}</g>')
        width, height = columns * WIDTH, top + -(-len(self._panels) // columns) * HEIGHT
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
            f'width="{width}" height="{height}" role="img" aria-label="{escape(self.title)}" '
            'font-family="system-ui, sans-serif" font-size="11" fill="#222" '
            f'style="background:#fff">{"".join(parts)}</svg>'
        )

    _repr_svg_ = svg

    def figure(self) -> "Figure":
        """The plot in matplotlib, to change or to save.

        Returns
        -------
        matplotlib.figure.Figure
            With axes for each panel.

        Examples
        --------
        >>> import scalefuse as sf
        >>> from scalefuse.report import plots
        >>> from scalefuse.validation import diagnostics
        >>> fitted = sf.fit(sf.example_data()[0], structure="simple")
        >>> plot = plots.transform_histograms(diagnostics.transform_histograms(fitted))
        >>> plot.figure().axes[0].get_ylabel()
        'density'
        """
        from scalefuse.report.panel_figures import plot_panels

        if not self._panels:
            raise InputError(f"{self.title}: there is nothing to draw. {self._needs}")
        return plot_panels(self.title, self.caption, self._panels, self._legend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plot to a file.

        Parameters
        ----------
        path : path or URL
            Its ending gives the format: .svg, .png, .pdf or .jpg.

        Examples
        --------
        >>> import scalefuse as sf
        >>> from scalefuse.report import plots
        >>> from scalefuse.validation import diagnostics
        >>> fitted = sf.fit(sf.example_data()[0], structure="simple")
        >>> plot = plots.transform_histograms(diagnostics.transform_histograms(fitted))
        >>> plot.save("values.svg")
        """
        if os.fspath(path).lower().endswith(".svg"):
            Location.of(path).write_bytes(self.svg().encode())
        else:
            save_figure(self.figure(), path)


def joined(plots: Sequence[Plot]) -> Plot:
    """Plots that share a caption and a legend."""
    shown = [plot for plot in plots if len(plot)] or plots[:1]
    panels = [panel for plot in shown for panel in plot._panels]
    return replace(shown[0], title="; ".join(plot.title for plot in shown), _panels=panels)


def _limits(values: Floats) -> tuple[float, float]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    flat = high - low <= 1e-9 * abs(high)
    margin = (abs(high) / 10 or 1.0) if flat else (high - low) * 0.04
    return low - margin, high + margin


def ticks(low: float, high: float, most: float = 6) -> list[tuple[float, str]]:
    """Round values and their labels, at most `most` steps apart from end to end."""
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10((high - low) / most))
    step = steps[steps >= (high - low) / most][0]
    places = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0
    return [(place, f"{place:.9g}") for place in places.tolist()]


def _date_ticks(low: float, high: float) -> list[tuple[float, str]]:
    hours = high - low < 1.5
    step = np.ceil((high - low) * 24 / 3) / 24 if hours else np.ceil((high - low) / 3.5)
    ticks = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    labels = (
        pd.to_datetime(ticks, unit="D")
        .round("min")
        .strftime("%m-%d %H:%M" if hours else "%Y-%m-%d")
    )
    return list(zip(ticks.tolist(), labels, strict=True))
