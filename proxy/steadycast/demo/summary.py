"""What the built-in viewers saw, without the proxy and with it, for the terminal."""

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from steadycast.demo.seats import SIDES, Comparison, Figures, Totals, totals

_HEADINGS = ("QoE", "VMAF", "Deviation", "kbit/s", "Stalled s")
_CAPTION = (
    "Measured at the built-in viewers. Each pair is without → with Steadycast.\n"
    "QoE is mean VMAF − its deviation − 2 × per cent of time stalled."
)


def verdict(comparison: Comparison) -> str:
    if not comparison["with"]:
        return "No built-in viewer has a picture yet."
    played_s = max(one.played_s for one in comparison["with"].values())
    before, after = (round(totals(comparison[side]).qoe, 1) for side in SIDES)
    gain = after - before
    return f"After {played_s:.0f} s, QoE is {before} without Steadycast and {after} with it: {gain:+.1f}."


def summary(comparison: Comparison, most_rows: int | None = None) -> RenderableType:
    if not comparison["with"]:
        return Text(verdict(comparison))
    table = Table("Viewer", box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for heading in _HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    for label in list(comparison["with"])[:most_rows]:
        table.add_row(Text(label), *_pairs(*(comparison[side][label] for side in SIDES)))
    table.add_row("All", *_pairs(*(totals(comparison[side]) for side in SIDES)), style="bold")
    return Group(table, Text(_CAPTION, style="dim"), Text(verdict(comparison), style="bold"))


def _pairs(before: Figures | Totals, after: Figures | Totals) -> list[str]:
    return [f"{one} → {other}" for one, other in zip(_cells(before), _cells(after), strict=True)]


def _cells(one: Figures | Totals) -> list[str]:
    return [
        f"{one.qoe:.1f}",
        f"{one.quality_mean:.1f}",
        f"{one.quality_std:4.1f}",
        f"{one.bitrate_bps / 1000:3.0f}",
        f"{one.stall_s:.1f}",
    ]
