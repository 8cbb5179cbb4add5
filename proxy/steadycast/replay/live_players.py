"""Fits the testbed's players to a scenario, and turns what they saw into sessions."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace

from steadycast.errors import SteadycastError
from steadycast.quality.curves.curve import Curve, Rung
from steadycast.replay.baselines.bola import Bola
from steadycast.replay.baselines.dynamic import Dynamic
from steadycast.replay.baselines.throughput import highest_under
from steadycast.replay.policy import UPCOMING_SEGMENTS, Abandoning, Download, Policy, Request
from steadycast.replay.records import SegmentRecord, Session
from steadycast.replay.scenario import Scenario, ViewerPlan
from steadycast.testbed.looping import received
from steadycast.testbed.scripts import PlayerName
from steadycast.testbed.viewer import Algorithm
from steadycast.testbed.viewing import Playback

# With its default of two, Shaka stops for good in an outage of 12 s, and real traces have those.
_SHAKA_ATTEMPTS = 6
_LOWEST_UNTIL_S = 10.0  # dash.js's MINIMUM_BUFFER_S


class AnyLadder(Dynamic):
    """`dynamic`, with BOLA fitted as dash.js fits it: the lowest rung is never best above 10 s of buffer.

    That changes nothing on a usual ladder. On one of nearly equal bandwidths, as the proxy shows, a fixed γp
    would ask for the lowest rung with 15 s in hand, which dash.js does not.
    """

    def choose(self, request: Request) -> int:
        if request.segment == 0:
            target_s = request.capacity_s - request.upcoming[0].duration_s
            span = math.log(request.rungs[-1].bitrate_bps / request.rungs[0].bitrate_bps)
            if target_s > _LOWEST_UNTIL_S:
                # The lowest rung is best below V·(γp − 1), where V = target / (span + γp).
                most = (target_s + _LOWEST_UNTIL_S * span) / (target_s - _LOWEST_UNTIL_S)
                self._bola = Bola(grow=False, gamma_p=min(most, self._bola._gamma_p))
        return super().choose(request)


def _as_declared(curve: Curve, bitrates_bps: Sequence[int]) -> Curve:
    sizes_bytes = tuple(bitrate_bps * curve.duration_s / 8 for bitrate_bps in bitrates_bps)
    return replace(curve, size_bytes=sizes_bytes, quality=curve.quality[-len(sizes_bytes) :])


class PolicyAlgorithm(Algorithm):
    """Runs one of the simulator's client-side policies in a built-in viewer."""

    def __init__(
        self, policy: Policy, plan: ViewerPlan, scenario: Scenario, proxied: bool, start_bps: float | None
    ) -> None:
        self._proxied, self._start_bps = proxied, start_bps
        self._policy, self._curves, self._scenario = policy, plan.curves, scenario
        self._request: Request | None = None
        self._rung = 0

    def choose(self, segment: int, bitrates_bps: Sequence[int], playback: Playback) -> int:
        if playback.downloads:
            last = playback.downloads[-1]
            self._policy.delivered(Download(self._rung, last.size_bytes, last.finished_s - last.requested_s))
        curves, last_rung = self._curves, self._rung if segment else None
        upcoming = tuple(filter(None, map(curves.curve, range(segment, segment + UPCOMING_SEGMENTS))))
        rungs, capacity_s = curves.rungs, self._scenario.buffer_s
        if self._proxied:  # it knows only what the MPD declares
            rungs = tuple(Rung(str(at), bitrate_bps) for at, bitrate_bps in enumerate(bitrates_bps))
            upcoming = tuple(_as_declared(curve, bitrates_bps) for curve in upcoming)
        self._request = Request(segment, playback.buffer_s, capacity_s, rungs, upcoming, last_rung)
        rung = self._policy.choose(self._request)
        forced = None if self._proxied else self._scenario.first_rung
        if self._start_bps is not None:
            forced = highest_under(rungs, self._start_bps)
        return self._take(rung if segment or forced is None else forced, len(bitrates_bps))

    def reconsider(self, size_bytes: int, elapsed_s: float, playback: Playback) -> int | None:
        if not (isinstance(self._policy, Abandoning) and self._request and playback.downloads):
            return None
        rung = self._policy.abandon(
            self._request, Download(self._rung, size_bytes, elapsed_s), playback.buffer_s
        )
        return None if rung is None else self._take(rung, self._rung)

    def _take(self, rung: int, limit: int) -> int:
        if not hasattr(rung, "__index__") or not 0 <= rung < limit:
            raise SteadycastError(f"the policy chose {rung!r}, which is not a rung below {limit}")
        self._rung = operator.index(rung)
        return self._rung


def player_config(name: PlayerName, plan: ViewerPlan, scenario: Scenario, proxied: bool) -> dict[str, object]:
    """The player's defaults, but for the scenario's buffer, CMCD, and Shaka's retries."""
    # Both ask for a segment while the buffer is below their goal, so it peaks a segment higher.
    segment_s = max(curve.duration_s for curve in plan.title.segments)
    goal_s = max(scenario.buffer_s - segment_s, segment_s)
    if name == "shaka":
        streaming = {"bufferingGoal": goal_s, "retryParameters": {"maxAttempts": _SHAKA_ATTEMPTS}}
        return {"streaming": streaming, "cmcd": {"enabled": proxied and scenario.cmcd}}
    goals = ("bufferTimeDefault", "bufferTimeAtTopQuality", "bufferTimeAtTopQualityLongForm")
    # With other groups the proxy is set to ask for CMCD, in the MPD.
    cmcd = {"cmcd": {"enabled": True}} if proxied and scenario.cmcd and scenario.groups == "auto" else {}
    return {"streaming": {"buffer": dict.fromkeys(goals, math.ceil(goal_s)), **cmcd}}


def session_of(plan: ViewerPlan, playback: Playback) -> Session:
    records, stalls = [], list(playback.stalls)
    for segment, rung, download in received(playback):
        curve = plan.curves.curve(segment)
        assert curve, "a programme is no longer than its viewer's curves"
        waited = [stall for stall in stalls if stall.start_s < download.finished_s]
        del stalls[: len(waited)]
        records.append(
            SegmentRecord(
                segment,
                rung,
                plan.title.rungs[rung].bitrate_bps,
                download.size_bytes,
                curve.duration_s,
                curve.quality[rung],
                plan.arrive_s + download.requested_s,
                plan.arrive_s + download.finished_s,
                max(download.media_start_s + curve.duration_s - download.position_s, 0.0),
                sum(stall.duration_s for stall in waited),
            )
        )
    return Session(
        plan.title.name,
        plan.trace.name,
        tuple(records),
        playback.elapsed_s if playback.startup_s is None else playback.startup_s,
        playback.position_s,
        playback.stall_s,
        len(playback.stalls),
    )
