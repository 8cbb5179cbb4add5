"""A player's buffer: it plays from the first segment, stalls when empty, and asks when there is room."""

from steadycast.quality.curves.curve import Curve
from steadycast.replay.policy import UPCOMING_SEGMENTS, Request
from steadycast.replay.records import SegmentRecord, Session
from steadycast.replay.scenario import ViewerPlan


class Player:
    def __init__(self, plan: ViewerPlan, capacity_s: float) -> None:
        self.plan = plan
        self.capacity_s = capacity_s
        self.records: list[SegmentRecord] = []
        self._empty_s = plan.arrive_s  # when what has arrived will have been played

    @property
    def segment(self) -> int:
        """The one to fetch next."""
        return len(self.records)

    def curve(self) -> Curve | None:
        """None once the title is over."""
        return self.plan.curves.curve(len(self.records))

    def buffer_s(self, now_s: float) -> float:
        return max(self._empty_s - now_s, 0.0)

    def room_at_s(self, now_s: float, curve: Curve) -> float:
        return max(self._empty_s + curve.duration_s - self.capacity_s, now_s)

    def request(self, now_s: float) -> Request:
        segment, curves = self.segment, self.plan.curves
        upcoming = tuple(filter(None, map(curves.curve, range(segment, segment + UPCOMING_SEGMENTS))))
        last_rung = self.records[-1].rung if self.records else None
        return Request(segment, self.buffer_s(now_s), self.capacity_s, curves.rungs, upcoming, last_rung)

    def receive(self, now_s: float, curve: Curve, rung: int, requested_s: float, held_s: float = 0.0) -> None:
        stall_s = max(now_s - self._empty_s, 0.0) if self.records else 0.0
        self._empty_s = max(self._empty_s, now_s) + curve.duration_s
        self.records.append(
            SegmentRecord(
                self.segment,
                rung,
                self.plan.title.rungs[rung].bitrate_bps,
                curve.size_bytes[rung],
                curve.duration_s,
                curve.quality[rung],
                requested_s,
                now_s,
                self._empty_s - now_s,
                stall_s,
                held_s,
            )
        )

    def session(self) -> Session:
        """What it had seen by the time it left."""
        plan, records = self.plan, self.records
        stalls_s = [record.stall_s for record in records]
        if records and self.curve() is not None:
            stalls_s.append(max(plan.leave_s - self._empty_s, 0.0))
        return Session(
            plan.title.name,
            plan.trace.name,
            tuple(records),
            (records[0].arrived_s if records else plan.leave_s) - plan.arrive_s,
            sum(record.duration_s for record in records) - self.buffer_s(plan.leave_s),
            sum(stalls_s),
            sum(stall_s > 0 for stall_s in stalls_s),
        )
