"""A fluid bottleneck: the n flows that are sending each have 1/n of its time, at their own trace's rate."""

import math
from typing import Generic, TypeVar

from steadycast.replay.traces import Trace

Owner = TypeVar("Owner")


class Flow(Generic[Owner]):
    __slots__ = ("left_bits", "mark_bits", "owner", "trace")

    def __init__(self, owner: Owner, trace: Trace, bits: float) -> None:
        self.owner, self.trace = owner, trace
        self.left_bits = bits  # when the link's flows last changed
        self.mark_bits = 0.0  # trace.bits_by then


class Link(Generic[Owner]):
    def __init__(self) -> None:
        self._flows: list[Flow[Owner]] = []
        self.next_s = math.inf  # when `next_flow` will finish, unless the flows change first
        self.next_flow: Flow[Owner] | None = None

    def left_bits(self, now_s: float, flow: Flow[Owner]) -> float:
        return max(flow.left_bits - (flow.trace.bits_by(now_s) - flow.mark_bits) / len(self._flows), 0.0)

    def add(self, now_s: float, flow: Flow[Owner]) -> None:
        self._settle(now_s)
        flow.mark_bits = flow.trace.bits_by(now_s)
        self._flows.append(flow)
        self._plan(now_s)

    def remove(self, now_s: float, flow: Flow[Owner]) -> None:
        self._settle(now_s)
        self._flows.remove(flow)
        self._plan(now_s)

    def _settle(self, now_s: float) -> None:
        count = len(self._flows)
        for flow in self._flows:
            bits = flow.trace.bits_by(now_s)
            flow.left_bits -= (bits - flow.mark_bits) / count
            flow.mark_bits = bits

    def _plan(self, now_s: float) -> None:
        count = len(self._flows)
        self.next_s, self.next_flow = math.inf, None
        for flow in self._flows:
            # Rounding may leave a sliver of a bit, which must not wait out an outage.
            done_s = (
                flow.trace.time_of(flow.mark_bits + flow.left_bits * count) if flow.left_bits > 1e-3 else 0
            )
            if done_s < self.next_s or self.next_flow is None:
                self.next_s, self.next_flow = max(done_s, now_s), flow
