"""Takes events about viewers and transfers, and answers requests. See the package docstring."""

import itertools
from collections import deque
from collections.abc import Iterator
from math import inf

from steadycast.control import tuning
from steadycast.control.choice import decide, ease_s, follow_ceiling, take_aim
from steadycast.control.discovery import CHANGES, Discovery
from steadycast.control.events import Decision, Mode, Observer, Report, SilentObserver
from steadycast.control.matching import Prefixes
from steadycast.control.matchmaker import Heard, Match
from steadycast.control.membership import Membership
from steadycast.control.parameters import ControlSettings, UtilitySettings
from steadycast.control.rates import RateEstimate
from steadycast.control.record import Record, record_of, restore
from steadycast.control.samples import LEAST_SAMPLE_S, last_sample, sample
from steadycast.control.schedule import Schedule
from steadycast.control.state import Client, Transfer, Viewer
from steadycast.control.views import GroupView, ViewerView, view_group, view_viewer
from steadycast.quality.curves.curve import Curve, Curves, Source

# Rows of OPTAVR that one tick gathers: two or three milliseconds' work.
TICK_WORK = 200
# Viewers that one tick checks for idleness.
_SWEEP = 100
# AVR.0 allows any m. From the top, a first segment of low quality gives a large v, which lets m rise.
_PAPER_FIRST_MEAN = 100.0
# Reports beyond these are nonsense.
_MAX_BUFFER_S = 3600.0
_MAX_RATE_BPS = 1e11
# A request that never led to a transfer is taken to have failed after this long.
_REQUEST_LIFE_S = 10.0


class Controller:
    def __init__(
        self,
        settings: ControlSettings | None = None,
        observer: Observer | None = None,
        find_groups: Prefixes | None = None,
    ) -> None:
        """With `find_groups`, each viewer is priced alone until it is found to share a link."""
        self.settings = settings = settings or ControlSettings()
        self._observer = observer or SilentObserver()
        self._fitted = settings.policy != "avr-paper"
        self._memory_s = tuning.MEMORY_S if self._fitted else inf
        self._viewers: dict[str, Viewer] = {}
        self._sweep: deque[Viewer] = deque()
        self._schedule = Schedule(settings, self._observer)
        solo = settings.policy == "avr-solo"
        self._membership = Membership(self._schedule, alone=solo or find_groups is not None)
        self._groups = self._membership.groups
        self._discovery = Discovery(self._membership, find_groups) if find_groups and not solo else None

    def __len__(self) -> int:
        """How many viewers are remembered, with those that have not asked for video yet."""
        return len(self._viewers)

    def reconfigure(self, settings: ControlSettings) -> None:
        """The policy must be the same. Viewers who are playing keep their utility."""
        self.settings = self._schedule.settings = settings

    def find(self, viewer_id: str) -> Viewer | None:
        return self._viewers.get(viewer_id)

    def viewer(
        self,
        now_s: float,
        viewer_id: str,
        group_name: str = "default",
        client: str | None = None,
        mode: Mode = Mode.STEERED,
        utility: UtilitySettings | None = None,
    ) -> Viewer:
        """Finds or creates a viewer. The other arguments count on creation; its `mode` may be set later."""
        viewer = self._viewers.get(viewer_id)
        if viewer is not None:
            viewer.seen_s = now_s
            return viewer
        group = self._membership.home(now_s, group_name)
        rate = RateEstimate(now_s, (not group.apart and group.peak_bps) or self.settings.initial_bps)
        viewer = Viewer(now_s, viewer_id, group, Client(client), mode, utility or self.settings, rate)
        if not self._fitted:
            viewer.moments.mean = _PAPER_FIRST_MEAN
        self._viewers[viewer_id] = group.viewers[viewer_id] = viewer
        self._sweep.append(viewer)
        return viewer

    def leave(self, now_s: float, viewer: Viewer) -> None:
        if not viewer.gone and self._forget(now_s, viewer):
            self._observer.viewer_left(viewer)

    def release(self, now_s: float, viewer: Viewer) -> Record:
        """Lets a viewer go, for another controller to `admit`. Transfers that are open may still end here."""
        if viewer.group.found:
            self._membership.send_home(now_s, viewer)
        delays = self._discovery.delays_of(now_s, viewer) if self._discovery else None
        self._forget(now_s, viewer)
        return record_of(viewer, delays)

    def admit(self, now_s: float, record: Record, match: Match | None = None) -> None:
        if stray := self._viewers.get(record.id):
            self.leave(now_s, stray)
        viewer = self.viewer(now_s, record.id, record.home, record.client)
        restore(viewer, record)
        if self._discovery and record.delays is not None:
            self._discovery.welcome(now_s, viewer, record.delays)
            if match and match.viewer == viewer.id and (host := self._viewers.get(match.host)):
                self._discovery.introduce(now_s, viewer, host, match.agreement)

    def heard(self, now_s: float) -> Heard | None:
        """For a `Matchmaker`. None if groups are not being found."""
        return self._discovery.heard(now_s) if self._discovery else None

    def number_groups(self, first: int, step: int) -> None:
        """Keeps the names of its found groups apart from other controllers'."""
        if self._discovery:
            self._discovery.numbers = itertools.count(first, step)

    def report(self, now_s: float, viewer: Viewer, report: Report) -> None:
        """Give it the reports that come with *video* requests, before `choose`."""
        buffer_s, throughput_bps, starved, startup = report
        playback = viewer.playback
        self._play(now_s, viewer)
        if (
            buffer_s is not None
            and 0 <= buffer_s <= _MAX_BUFFER_S
            and (late_s := playback.said(now_s, buffer_s))
        ):
            self._observer.stalled(viewer, late_s, True)
        if throughput_bps is not None and 0 < throughput_bps <= _MAX_RATE_BPS:
            viewer.reported_bps = throughput_bps
        if starved and playback.playing and playback.stalls == viewer.stalls_at_report and not startup:
            playback.stalls += 1
            self._observer.stall_started(viewer, True)
        viewer.stalls_at_report = playback.stalls

    def choose(
        self,
        now_s: float,
        viewer: Viewer,
        curves: Curves,
        segment: int,
        allowed: tuple[int, ...] | None = None,
    ) -> Decision:
        """`allowed` lists the rungs that may be sent; None or empty allows all."""
        curve = curves.curve(segment) or _declared_curve(curves, viewer.playback.duration_s)
        if now_s != viewer.playback.at_s:
            self._play(now_s, viewer)
        if not viewer.held_s or segment != viewer.segment or curves is not viewer.curves:
            if allowed != viewer.last_allowed:
                viewer.last_allowed = allowed
                viewer.playback.detoured(now_s)
            admitted = viewer.curves is None and viewer.score.segments > 0
            self._asked(now_s, viewer, curves, segment, curve)
            if (allowed or None) != viewer.allowed or viewer.lower_requests:
                follow_ceiling(viewer, allowed or None)
            if admitted and viewer.decision and viewer.market.solved_s is None:
                viewer.market.price = viewer.decision.price  # in case its solve has to wait
            if admitted or (
                self._fitted and 0 < viewer.score.segments <= tuning.NEW_SEGMENTS and _outdated(viewer)
            ):
                self._schedule.refresh(now_s, viewer)
        if curves.version != viewer.moments.version:
            viewer.moments.rescore(curves)
            take_aim(viewer, self._fitted)
        viewer.decision = decision = decide(now_s, viewer, curve, allowed, self.settings)
        viewer.held_s = viewer.held_s + decision.hold_s if decision.hold_s else 0.0
        return decision

    def begin(
        self,
        now_s: float,
        viewer: Viewer,
        size_bytes: float,
        curves: Curves | None = None,
        segment: int | None = None,
        rung: int | None = None,
    ) -> Transfer:
        """The first byte is being written. If the size is not known yet, give it to `delivered`."""
        group, playback = viewer.group, viewer.playback
        transfer = Transfer(now_s, viewer, size_bytes, group.clock.advance(now_s))
        viewer.transfers.append(transfer)
        if curves is None or segment is None or rung is None:
            group.add(transfer)
            return transfer
        transfer.curve = curve = curves.curve(segment) or _declared_curve(curves, playback.duration_s)
        transfer.segment, transfer.rung = segment, rung
        if not playback.waiting or segment != viewer.segment or curves is not viewer.curves:
            self._play(now_s, viewer)
            self._asked(now_s, viewer, curves, segment, curve)
        viewer.held_s = 0.0
        transfer.ease_s = ease_s(viewer)
        group.add(transfer)
        viewer.open_video += 1
        if playback.playing and viewer.mode is Mode.STEERED:
            market = viewer.market
            market.chosen += 1
            market.spent += 8 * curve.size_bytes[rung] / (curve.duration_s * viewer.rate.plan_bps)
        return transfer

    def progress(
        self,
        now_s: float,
        transfer: Transfer,
        acked_bytes: float,
        busy_s: float | None = None,
        rtt_s: float = 0.0,
    ) -> None:
        """Bytes and busy time count from `begin`. `rtt_s` is the round trip just now, queues included."""
        if rtt_s and self._discovery and transfer.open:
            self._discovery.hear(now_s, transfer, rtt_s)
        elapsed_s = now_s - transfer.mark_s
        if not transfer.open or elapsed_s < LEAST_SAMPLE_S:
            return
        viewer = transfer.viewer
        self._play(now_s, viewer)
        if acked_bytes > transfer.mark_bytes:
            viewer.seen_s = now_s
        if busy_s is None:
            busy_s = transfer.mark_busy_s + elapsed_s * viewer.duty
        if busy_s > transfer.mark_busy_s:
            measured = viewer.rate.measured
            sample(now_s, transfer, acked_bytes, busy_s)
            if not measured:
                self._schedule.hasten(now_s, viewer)
        if transfer.curve is not None:
            before_s, transfer.ease_s = transfer.ease_s, ease_s(viewer)
            viewer.group.ease_sum_s += transfer.ease_s - before_s

    def delivered(
        self,
        now_s: float,
        transfer: Transfer,
        busy_s: float | None,
        rtt_s: float = 0.0,
        size_bytes: float | None = None,
    ) -> None:
        """The last byte was acknowledged. `busy_s` is None if it could not be measured.

        `rtt_s` is the least round trip that the connection has had.
        """
        if not transfer.open:
            return
        if size_bytes is not None:
            transfer.size_bytes = size_bytes
        self._close(now_s, transfer, transfer.size_bytes, busy_s, rtt_s)
        viewer, curve = transfer.viewer, transfer.curve
        viewer.least_rtt_s = rtt_s
        if curve is None or viewer.gone:
            return
        playback, duration_s = viewer.playback, curve.duration_s
        if not playback.arrived(now_s, transfer.segment, duration_s):
            return
        if playback.startup_s is None:
            playback.startup_s = now_s - playback.first_asked_s
            self._observer.playback_started(viewer, playback.startup_s)
        rung = transfer.rung
        size_bytes = curve.size_bytes[rung] if transfer.is_part else transfer.size_bytes
        quality, bitrate_bps = curve.quality[rung], 8 * size_bytes / duration_s
        played = viewer.score.media_s**2 + tuning.FIRST_WEIGHT_S2
        weight = played / (played + tuning.WARM_UP_S**2) if self._fitted else 1.0
        viewer.moments.add(transfer.segment, rung, quality, self._memory_s / duration_s + 1, weight)
        switched = viewer.score.add(rung, quality, bitrate_bps, duration_s)
        self._observer.segment_sent(viewer, quality, bitrate_bps, duration_s, curve.source, switched)

    def abandoned(self, now_s: float, transfer: Transfer, acked_bytes: float, busy_s: float | None) -> None:
        if not transfer.open:
            return
        self._close(now_s, transfer, acked_bytes, busy_s, 0.0)
        viewer = transfer.viewer
        if transfer.slowed_to_bps and busy_s:  # time spent waiting for the origin is not the link's
            viewer.rate.fall_to(now_s, transfer.slowed_to_bps * max((now_s - transfer.begun_s) / busy_s, 1))
            self._schedule.hasten(now_s, viewer)
        # On a dead link a retry can arrive before the news that the first attempt was given up.
        if transfer.curve is not None and transfer.segment == viewer.segment and not viewer.open_video:
            viewer.playback.gave_up(now_s)

    def tick(self, now_s: float, work: float = TICK_WORK) -> int:
        """Forgets idle viewers and solves the groups that are due. Returns how many were solved.

        What does not fit in `work` (rows of OPTAVR; `math.inf` for no limit) waits for the next tick.
        """
        sweep, idle_s = self._sweep, self.settings.idle_s
        for _ in range(min(len(sweep), _SWEEP + len(sweep) // 50)):
            viewer = sweep.popleft()
            if now_s - viewer.seen_s > idle_s and not viewer.transfers:
                self.leave(now_s, viewer)
            if not viewer.gone:
                sweep.append(viewer)
        if self._discovery and self._discovery.next_due_s() <= now_s:
            work = self._discovery.run(now_s, work)
        return self._schedule.run(now_s, work)

    def next_due_s(self) -> float:
        """No tick before this time has anything to do."""
        return min(self._schedule.next_due_s(), self._discovery.next_due_s() if self._discovery else inf)

    def regroupings(self) -> dict[str, int]:
        """How often a viewer has joined a found group, and left one for each cause."""
        return dict(self._discovery.changes) if self._discovery else dict.fromkeys(CHANGES, 0)

    def view(self, now_s: float, viewer: Viewer) -> ViewerView:
        return view_viewer(now_s, viewer)

    def viewers(self, now_s: float, group_name: str | None = None) -> Iterator[ViewerView]:
        """Lazily, so that a caller may yield to its event loop on the way."""
        if group_name is None:
            viewers = list(self._viewers.values())
        else:
            viewers = list(self._groups[group_name].viewers.values()) if group_name in self._groups else []
        return (view_viewer(now_s, viewer) for viewer in viewers if viewer.curves is not None)

    def groups(self) -> Iterator[GroupView]:
        """Those with a viewer that has asked for video."""
        return (view_group(group) for group in list(self._groups.values()) if group.clients)

    def _forget(self, now_s: float, viewer: Viewer) -> bool:
        """Returns whether it had asked for video."""
        self._play(now_s, viewer)
        viewer.gone = True
        del self._viewers[viewer.id]
        if self._discovery:
            self._discovery.forget(viewer)
        return self._membership.remove(viewer)

    def _play(self, now_s: float, viewer: Viewer) -> None:
        playback = viewer.playback
        if playback.waiting and not viewer.transfers and now_s - playback.asked_s > _REQUEST_LIFE_S:
            playback.waiting = False
        stalls = playback.stalls
        stalled_s = playback.advance(now_s)
        if stalled_s and not viewer.gone:
            reported = playback.asked_s <= playback.reported_until_s
            if playback.stalls > stalls:
                self._observer.stall_started(viewer, reported)
            self._observer.stalled(viewer, stalled_s, reported)

    def _asked(self, now_s: float, viewer: Viewer, curves: Curves, segment: int, curve: Curve) -> None:
        if curves is not viewer.curves:
            if viewer.curves is None and not viewer.gone:
                self._membership.seat(now_s, viewer)
            viewer.playback.renumber(segment)
            viewer.moments.recent.clear()
            viewer.curves, viewer.allowed = curves, None
        viewer.segment = segment
        viewer.seen_s = now_s
        viewer.held_s = 0.0
        viewer.playback.asked(now_s, segment, curve.duration_s)

    def _close(
        self, now_s: float, transfer: Transfer, acked_bytes: float, busy_s: float | None, rtt_s: float
    ) -> None:
        viewer = transfer.viewer
        group = viewer.group
        clock = group.clock
        self._play(now_s, viewer)
        measured = viewer.rate.measured
        last_sample(now_s, transfer, acked_bytes, busy_s, rtt_s)
        if not measured:
            self._schedule.hasten(now_s, viewer)
        if clock.at_s != now_s:
            clock.advance(now_s)
        transfer.open = False
        group.remove(transfer)
        viewer.transfers.remove(transfer)
        viewer.seen_s = now_s
        if transfer.curve is not None:
            viewer.open_video -= 1
        if transfer.curve is None or viewer.mode is Mode.OBSERVED:
            viewer.load_bits += 8 * acked_bytes


def _outdated(viewer: Viewer) -> bool:
    """Whether its price was set for a rate that no longer holds."""
    ratio = viewer.link_rate().expected_bps() / viewer.rate.plan_bps
    return viewer.market.solved_s is None or not 1 / tuning.NEW_RATE_RATIO < ratio < tuning.NEW_RATE_RATIO


def _declared_curve(curves: Curves, duration_s: float) -> Curve:
    """For a segment past the title's known end: the declared bitrates, with quality rising evenly."""
    rungs = curves.rungs
    sizes = tuple(rung.bitrate_bps * duration_s / 8 for rung in rungs)
    qualities = tuple(30 + 60 * (k + 1) / len(rungs) for k in range(len(rungs)))
    return Curve(duration_s, sizes, qualities, Source.PRIOR)
