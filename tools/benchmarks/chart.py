"""Draws the density suite's chart of size against read speed."""

from __future__ import annotations

from itertools import cycle
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

Points = dict[str, tuple[float, float]]
"""By name: the read speed in MB/s, and the stored size as a fraction of the original."""

_OURS, _PEERS = "#0b62c4", "#666666"


def draw(panels: dict[str, Points], path: Path) -> None:
    """Draw one panel for each data set, as SVG or PNG by the path's suffix."""
    columns = min(2, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    for position, (title, points) in enumerate(panels.items(), start=1):
        _draw_panel(figure.add_subplot(rows, columns, position), title, points)
    # Text stays text and nothing is dated, so an SVG is small and changes only with its figures.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cfs"}):
        figure.savefig(path, metadata={"Date": None})


def _draw_panel(axes: Axes, title: str, points: Points) -> None:
    ours = {name: point for name, point in points.items() if name.startswith("cfs")}
    axes.plot([speed for speed, _ in ours.values()], [size for _, size in ours.values()], "o-", color=_OURS)
    # Peers go in a legend: they lie too close together for labels.
    markers = cycle("s^Dvx")
    for name, point in points.items():
        if name in ours:
            axes.annotate(
                name, point, (-5, 5), textcoords="offset points", ha="right", color=_OURS, fontsize=8
            )
        else:
            axes.plot(*point, next(markers), color=_PEERS, fillstyle="none", label=name)
    if len(ours) < len(points):
        axes.legend(loc="upper left", fontsize=8)
    axes.set(title=title, xscale="log", xlabel="cold read, MB/s", ylabel="size on disk")
    axes.margins(0.2)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(alpha=0.25)
