"""Read-only snapshots of viewers and groups, for status pages and metrics."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from steadycast.control.events import Decision, Mode
from steadycast.control.history import STALL_WEIGHT
from steadycast.control.state import Group, Viewer


class ViewerView(NamedTuple):
    id: str
    group: str
    mode: Mode
    segments: int  # delivered; the figures on quality are 0 until there is one
    segment: int  # the last one asked for
    rung: int  # the last one delivered, or −1
    quality: float
    quality_mean: float
    quality_std: float
    switches: int
    stalls: int
    stall_s: float
    stall_percent: float
    stalling: bool
    startup_s: float | None
    qoe: float
    bitrate_bps: float
    buffer_s: float
    buffer_reported: bool
    buffer_ceiling_s: float | None  # None until the player has shown it
    throughput_bps: float
    peak_bps: float
    rate_measured: bool
    paused: bool
    decision: Decision | None
    agreement: float | None  # of its round trip with its found group's, from 0 to 1


class Basis(StrEnum):
    """Why viewers are in a group."""

    FOUND = "found"  # their round trips move together
    GIVEN = "given"  # the operator's settings say that they share a link
    ALONE = "alone"  # nothing shows that they share one, so each has its own price


class GroupView(NamedTuple):
    name: str
    viewers: int
    price: float  # VMAF points for all of the link's time; if they are alone, the viewers' mean
    feasible: bool  # whether the lowest rungs fitted at the last solve
    link_use: float  # the share of recent time with a transfer on the link
    fairness: float  # Jain's index of the viewers' mean qualities
    quality_mean: float
    peak_bps: float  # a typical viewer's
    basis: Basis
    agreement: float | None  # the mean of the viewers', in a found group


def jain_index(values: Sequence[float]) -> float:
    """1 when all are equal, 1/n when one has everything."""
    squares = sum(value * value for value in values)
    return sum(values) ** 2 / (len(values) * squares) if squares else 1.0


def view_viewer(now_s: float, viewer: Viewer) -> ViewerView:
    playback, score, rate = viewer.playback, viewer.score, viewer.rate
    paused = playback.idle(now_s)
    if paused:
        buffer_s = playback.idle_buffer_s
    else:
        buffer_s = max(playback.buffer_s - playback.playing * max(now_s - playback.at_s, 0.0), 0.0)
    watched_s = max(score.media_s - buffer_s, 0.0) + playback.stall_s
    stall_percent = 100 * playback.stall_s / watched_s if watched_s else 0.0
    mean, deviation = score.mean(), score.deviation()
    return ViewerView(
        viewer.id,
        viewer.group_name,
        viewer.mode,
        score.segments,
        viewer.segment,
        score.rung,
        score.quality,
        mean,
        deviation,
        score.switches,
        playback.stalls,
        playback.stall_s,
        stall_percent,
        playback.stalling and playback.waiting,
        playback.startup_s,
        mean - deviation - STALL_WEIGHT * stall_percent,
        score.bitrate_bps,
        buffer_s,
        now_s <= playback.reported_until_s,
        playback.full_s,
        rate.throughput_bps,
        rate.peak_bps,
        rate.measured,
        paused,
        viewer.decision,
        viewer.agreement,
    )


def view_group(group: Group) -> GroupView:
    viewers = [viewer for viewer in group.viewers.values() if viewer.curves is not None]
    means = [viewer.score.mean() for viewer in viewers if viewer.score.segments]
    agreements = [viewer.agreement for viewer in viewers if viewer.agreement is not None]
    markets = {viewer.market for viewer in viewers} or {group.market}
    return GroupView(
        group.name,
        len(viewers),
        sum(market.price for market in markets) / len(markets),
        all(market.feasible for market in markets),
        group.link_use,
        jain_index(means),
        sum(means) / len(means) if means else 0.0,
        group.peak_bps,
        Basis.ALONE if group.apart else Basis.FOUND if group.found else Basis.GIVEN,
        sum(agreements) / len(agreements) if agreements else None,
    )
