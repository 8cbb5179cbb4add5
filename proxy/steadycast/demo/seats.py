"""The built-in viewers, and what they saw. Each has a seat on both sides, and is measured alike on both."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from steadycast.errors import SteadycastError
from steadycast.quality.curves.table import TableCurves
from steadycast.testbed.looping import Programme, received
from steadycast.testbed.viewer import Algorithm, Viewer
from steadycast.testbed.viewing import Playback

SIDES = ("without", "with")
_BUFFER_S = 24
_STALL_WEIGHT = 2  # the controller's and replay's, for each per cent of time


@dataclass(frozen=True, slots=True)
class Figures:
    """Of the picture that has been on screen, and not of what waits in the buffer."""

    qoe: float
    quality: float  # now
    quality_mean: float
    quality_std: float
    bitrate_bps: float
    played_s: float
    buffer_s: float
    stall_s: float
    startup_s: float


@dataclass(frozen=True, slots=True)
class Totals:
    """Over one side's viewers. The stall is their sum."""

    qoe: float
    worst_qoe: float
    quality_mean: float
    quality_std: float
    bitrate_bps: float
    stall_s: float


class Seat:
    """One built-in viewer. It starts its programme again, as a new viewer, whenever that ends."""

    def __init__(self, label: str, programme: Programme, url: str, start_bps: float) -> None:
        self.label, self._url, self._start_bps = label, url, start_bps
        self._curves = TableCurves(programme.ladder)
        self._viewer: Viewer | None = None

    async def watch(self, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        while True:
            self._viewer = Viewer(self._url, buffer_s=_BUFFER_S, algorithm=Algorithm(self._start_bps))
            if errors := (await self._viewer.watch()).errors:
                raise SteadycastError(f"{self.label} could not play: {errors[0]}")

    def figures(self) -> Figures | None:
        return measure(self._viewer.playback(), self._curves) if self._viewer else None


def measure(playback: Playback, curves: TableCurves) -> Figures | None:
    """None until the first picture."""
    qualities, bitrates_bps, seconds = [], [], []
    for one in received(playback):
        shown_s = playback.position_s - one.download.media_start_s
        if shown_s > 0 and (curve := curves.curve(one.segment)):
            qualities.append(curve.quality[one.rung])
            bitrates_bps.append(8 * one.download.size_bytes / curve.duration_s)
            seconds.append(min(shown_s, curve.duration_s))
    if not seconds or playback.startup_s is None:
        return None
    mean = fmean(qualities, seconds)
    deviation = math.sqrt(fmean([(quality - mean) ** 2 for quality in qualities], seconds))
    stall_percent = 100 * playback.stall_s / (playback.position_s + playback.stall_s)
    return Figures(
        qoe=mean - deviation - _STALL_WEIGHT * stall_percent,
        quality=qualities[-1],
        quality_mean=mean,
        quality_std=deviation,
        bitrate_bps=fmean(bitrates_bps, seconds),
        played_s=playback.position_s,
        buffer_s=playback.buffer_s,
        stall_s=playback.stall_s,
        startup_s=playback.startup_s,
    )


Comparison = dict[str, dict[str, Figures]]  # by side, then by label


def compare(seats: dict[str, Sequence[Seat]]) -> Comparison:
    """Only viewers who have a picture on both sides, so that the totals are of the same ones."""
    comparison: Comparison = {side: {} for side in SIDES}
    for twins in zip(*(seats[side] for side in SIDES), strict=True):
        found = [figures for seat in twins if (figures := seat.figures())]
        if len(found) == len(SIDES):
            for side, figures in zip(SIDES, found, strict=True):
                comparison[side][twins[0].label] = figures
    return comparison


def totals(viewers: dict[str, Figures]) -> Totals:
    everyone = viewers.values()
    return Totals(
        qoe=fmean(one.qoe for one in everyone),
        worst_qoe=min(one.qoe for one in everyone),
        quality_mean=fmean(one.quality_mean for one in everyone),
        quality_std=fmean(one.quality_std for one in everyone),
        bitrate_bps=fmean(one.bitrate_bps for one in everyone),
        stall_s=sum(one.stall_s for one in everyone),
    )
