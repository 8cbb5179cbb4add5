"""Draws a table's ladders: quality over time, and every segment's curve."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from steadycast.errors import SteadycastError
from steadycast.quality.curves.table import Ladder
from steadycast.text import printable

MOST_LADDERS = 8
_MOST_CURVES = 300  # more only blacken the picture


def plot_ladders(ladders: Sequence[Ladder], title: str, path: Path) -> None:
    """Draws the first `MOST_LADDERS`. The file's suffix picks the format."""
    shown = ladders[:MOST_LADDERS]
    with rc_context({"text.parse_math": False}):  # a `$` in a name is a dollar
        figure = Figure(figsize=(12, 0.5 + 4 * len(shown)), layout="constrained")
        figure.suptitle(printable(title))
        rows = figure.subplots(len(shown), 2, squeeze=False, sharey=True, width_ratios=(3, 2))
        for ladder, (over_time, by_rate) in zip(shown, rows, strict=True):
            _draw(ladder, over_time, by_rate)
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise SteadycastError(f"{path}: cannot write the plot: {error.strerror}") from error


def _draw(ladder: Ladder, over_time: Axes, by_rate: Axes) -> None:
    duration_s = np.array(ladder.duration_s)
    quality = np.array([row.quality for row in ladder.rows], dtype=float)
    kbps = np.array([row.size_bytes for row in ladder.rows], dtype=float) * 8 / 1000 / duration_s
    edges_s = np.concatenate([[0], np.cumsum(duration_s)])
    some = slice(None, None, len(duration_s) // _MOST_CURVES + 1)
    by_rate.plot(kbps[:, some], quality[:, some], color="0.75", linewidth=0.6, zorder=1)
    colours = colormaps["viridis"](np.linspace(0.9, 0, len(ladder.rows)))
    for at, rung in reversed(list(enumerate(ladder.rungs))):
        size = f"{rung.width}×{rung.height}, " if rung.height else ""
        label = f"{size}{rung.bitrate_bps / 1000:,.0f} kbit/s (id {printable(rung.id)[:24]})"
        over_time.stairs(quality[at], edges_s, baseline=None, color=colours[at], linewidth=1.6)
        by_rate.scatter(kbps[at, some], quality[at, some], color=colours[at], s=14, label=label, zorder=2)
    heading = printable(f"Period {ladder.period or 0}: {ladder.method}")
    over_time.set_title(textwrap.fill(heading, 75, max_lines=2), loc="left", fontsize=9)
    over_time.set(xlabel="Time (s)", ylabel="VMAF", xlim=(0, edges_s[-1]), ylim=(0, 102))
    by_rate.set_title("Each line is one segment's curve", loc="left", fontsize=9)
    by_rate.set_xlabel("Segment's bitrate (kbit/s)")
    if np.isfinite(kbps + quality).any():
        by_rate.set_xscale("log")
        by_rate.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        by_rate.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        by_rate.xaxis.set_minor_formatter(NullFormatter())
    by_rate.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    for axes in (over_time, by_rate):
        axes.grid(alpha=0.25)
