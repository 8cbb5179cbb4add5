"""Counts the controller's events, for each policy. This runs on the request path."""

from steadycast.control import Mode, SilentObserver
from steadycast.control.events import Subject
from steadycast.quality.curves.curve import Source
from steadycast.server.settings import Settings
from steadycast.server.telemetry.tally import Histogram

OBSERVE = "observe"  # the policy of viewers whose players choose for themselves
VMAF_BOUNDS = (10, 20, 30, 40, 50, 60, 70, 80, 85, 90, 95, 100)
_STARTUP_BOUNDS_S = (0.1, 0.25, 0.5, 1, 1.5, 2, 3, 5, 10, 30)


class PolicyCounts:
    def __init__(self) -> None:
        self.quality = Histogram(VMAF_BOUNDS)
        self.startup_s = Histogram(_STARTUP_BOUNDS_S)
        self.segments = dict.fromkeys(Source, 0)
        self.media_s = 0.0
        self.media_bits = 0.0
        self.switches = 0
        self.departures = 0
        # Both are indexed by whether the player reported it.
        self.stalls = [0, 0]
        self.stall_s = [0.0, 0.0]


class Metrics(SilentObserver):
    def __init__(self, settings: Settings) -> None:
        steered = settings.control.policy
        self.policy_of = {mode: OBSERVE if mode is Mode.OBSERVED else steered for mode in Mode}
        self.by_policy = {policy: PolicyCounts() for policy in (steered, OBSERVE)}
        self.solves = [0, 0]  # indexed by whether the lowest rungs fitted
        self._by_mode = {mode: self.by_policy[policy] for mode, policy in self.policy_of.items()}

    def segment_sent(
        self,
        viewer: Subject,
        quality: float,
        bitrate_bps: float,
        duration_s: float,
        source: Source,
        switched: bool,
    ) -> None:
        counts = self._by_mode[viewer.mode]
        counts.quality.observe(quality)
        counts.segments[source] += 1
        counts.media_s += duration_s
        counts.media_bits += bitrate_bps * duration_s
        counts.switches += switched

    def playback_started(self, viewer: Subject, startup_s: float) -> None:
        self._by_mode[viewer.mode].startup_s.observe(startup_s)

    def stall_started(self, viewer: Subject, reported: bool) -> None:
        self._by_mode[viewer.mode].stalls[bool(reported)] += 1

    def stalled(self, viewer: Subject, seconds: float, reported: bool) -> None:
        self._by_mode[viewer.mode].stall_s[bool(reported)] += seconds

    def solved(self, group_name: str, viewers: int, price: float, feasible: bool) -> None:
        self.solves[bool(feasible)] += 1

    def viewer_left(self, viewer: Subject) -> None:
        self._by_mode[viewer.mode].departures += 1
