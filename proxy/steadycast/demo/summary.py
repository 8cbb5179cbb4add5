"""What the built-in viewers saw, as a table."""

from collections.abc import Sequence
from statistics import fmean, pstdev

from rich import box
from rich.table import Table
from rich.text import Text

from steadycast.demo.show import Seat
from steadycast.quality.curves.table import TableCurves
from steadycast.testbed.looping import received

_HEADINGS = ("Played s", "VMAF", "Deviation", "kbit/s", "Stalled s", "Start-up s")


def summary(seats: Sequence[Seat]) -> Table:
    table = Table("Viewer", box=box.SIMPLE_HEAD, caption="Measured at the built-in viewers")
    for heading in _HEADINGS:
        table.add_column(heading, justify="right")
    for seat in seats:
        table.add_row(Text(seat.label), *_figures(seat))
    return table


def _figures(seat: Seat) -> list[str]:
    if seat.viewer is None or not (playback := seat.viewer.playback()).downloads:
        return ["0", *"–" * (len(_HEADINGS) - 1)]
    curves = TableCurves(seat.programme.ladder)
    shown = [
        (curve.quality[one.rung], 8 * one.download.size_bytes / curve.duration_s)
        for one in received(playback)
        if one.download.media_start_s <= playback.position_s and (curve := curves.curve(one.segment))
    ]
    qualities, bitrates_bps = zip(*shown, strict=True)
    return [
        f"{playback.position_s:.0f}",
        f"{fmean(qualities):.1f}",
        f"{pstdev(qualities):.1f}",
        f"{fmean(bitrates_bps) / 1000:.0f}",
        f"{playback.stall_s:.1f}",
        f"{playback.startup_s:.1f}",
    ]
