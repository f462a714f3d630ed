"""Drawing a chart. Series differ by marker or hatching as well as by colour."""

import io
import logging
import os
import sys
import textwrap
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from .model import FORMULA, Chart, Curve
from .text import printable, shown

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Okabe and Ito's palette, without its yellow, which is faint on white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
_MARKERS = "os^DvPX*<>"
_DASHES = ("--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2)))
_HATCHES = ("", "//", "..", "xx", "\\\\")


def _import_matplotlib() -> None:
    """Import matplotlib, even if MPLBACKEND names a backend that is not installed."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    if "matplotlib" in sys.modules or not (backend := os.environ.pop("MPLBACKEND", None)):
        return
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):  # A notebook's own plots still need it.
        matplotlib.rcParams["backend"] = backend


def draw(chart: Chart) -> dict[str, bytes]:
    """The chart as PNG and PDF, by file suffix."""
    _import_matplotlib()
    from matplotlib import style as styles
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    # Names stay text, not TeX. Type 42 fonts are what publishers accept.
    style = {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42, "font.size": 10}
    with styles.context(["default", style]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Missing glyphs, or no positive value.
        figure = Figure(figsize=(7, 4.2 + 0.1 * len(chart.series)), layout="constrained")
        axes = FigureCanvasAgg(figure).figure.subplots()
        handles = [_add(axes, chart, position) for position in range(len(chart.series))]
        _label(axes, chart)
        labels = [_wrapped(f"{series.label} ({series.source})", 50) for series in chart.series]
        columns = 2 if max(map(len, labels), default=0) > 26 else 3
        figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5
        )
        pictures = {}
        for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=150, metadata=metadata)
            pictures[suffix] = buffer.getvalue()
        return pictures


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, max_lines=3)


def _colour(series: Curve) -> str:
    return "black" if series.colour is None else _COLOURS[series.colour % len(_COLOURS)]


def _add(axes: "Axes", chart: Chart, position: int) -> "Artist":
    series = chart.series[position]
    x, y, spread = (np.array(values, np.float64) for values in (series.x, series.y, series.spread))
    alike = [i for i, other in enumerate(chart.series) if other.style == series.style]
    rank = alike.index(position)
    colour = _colour(series)
    errors = spread if np.isfinite(spread).any() else None
    if series.style == "bars":
        width = 0.84 / len(alike)
        bars = axes.bar(
            x + width * (rank - (len(alike) - 1) / 2), y, width, yerr=errors, capsize=2,
            color="white" if series.source == FORMULA else colour,
            edgecolor="black", linewidth=0.7, hatch=_HATCHES[rank % len(_HATCHES)],
        )  # fmt: skip
        axes.bar_label(bars, ["" if v is None else shown(v) for v in series.y], fontsize=8)
        return bars.patches[0]
    if series.style == "dashed":
        dashes = _DASHES[rank % len(_DASHES)]
        return axes.plot(x, y, color=colour, linestyle=dashes, linewidth=1.3, zorder=3)[0]
    marker = _MARKERS[(series.colour or 0) % len(_MARKERS)]
    every = None if series.style == "points" or len(x) <= 12 else (0.015 * rank, 0.12)
    size = 5 if every else max(4, 9 - 3 * rank)  # Points that coincide stay visible.
    (line,) = axes.plot(
        x, y, color=colour, marker=marker, markersize=size, markerfacecolor="white", markevery=every
    )
    if errors is not None and series.style == "points":
        axes.errorbar(x, y, errors, fmt="none", ecolor=colour, capsize=2)
    elif errors is not None:
        axes.fill_between(x, y - errors, y + errors, color=colour, alpha=0.2, linewidth=0)
    return line


def _label(axes: "Axes", chart: Chart) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

    axes.set_title(_wrapped(f"{chart.title} [{chart.sources}]", 80), fontsize=10.5)
    axes.set_xlabel(_wrapped(chart.x_label, 80))
    axes.set_ylabel(_wrapped(chart.y_label, 45))
    values = [v for series in chart.series for v in series.y if v is not None]
    if chart.log_y:
        axes.set_yscale("log")
    elif min(values, default=0) >= 0:
        axes.update_datalim([(1, 0)], updatex=False)  # Rates are compared from zero.
        axes.autoscale_view()
    xs = {v for series in chart.series for v in series.x if v is not None}
    if chart.log_x:
        axes.set_xscale("log")
    elif all(float(v).is_integer() for v in xs):
        axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.set_minor_formatter(NullFormatter())
    if chart.categories:
        axes.set_xticks(range(len(chart.categories)), [_wrapped(c, 18) for c in chart.categories])
        axes.margins(y=0.08)
    elif chart.log_x and len(xs) <= 12:
        axes.set_xticks(sorted(xs))
        axes.set_xticks([], minor=True)
    axes.grid(axis="y" if chart.categories else "both", alpha=0.25)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
