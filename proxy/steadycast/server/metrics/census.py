"""What is true of the viewers just now, summed for each policy and each group."""

import asyncio
import time
from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

from steadycast.control import Controller, GroupView, Mode, ViewerView
from steadycast.server.metrics.counts import OBSERVE, VMAF_BOUNDS
from steadycast.server.metrics.turns import Turns
from steadycast.server.tally import Histogram

# A census is reused for this many times as long as it took, which bounds its share of the core.
_REUSE = 20
_MAX_REUSE_S = 4.0

QOE_BOUNDS = (0, *VMAF_BOUNDS)
BUFFER_BOUNDS_S = (0.5, 1, 2, 4, 6, 10, 15, 20, 30, 45, 60, 120)
THROUGHPUT_BOUNDS_BPS = (2.5e5, 5e5, 1e6, 2e6, 4e6, 8e6, 16e6, 32e6, 64e6, 128e6, 1e9)


class State(StrEnum):
    STARTING = "starting"  # has no segment yet
    PLAYING = "playing"
    STALLED = "stalled"
    IDLE = "idle"  # paused, finished or gone: the proxy cannot tell which


def state_of(viewer: ViewerView) -> State:
    if viewer.paused:
        return State.IDLE
    if not viewer.segments:
        return State.STARTING
    return State.STALLED if viewer.stalling else State.PLAYING


_WATCHING = frozenset({State.PLAYING, State.STALLED})


def is_watching(viewer: ViewerView) -> bool:
    return state_of(viewer) in _WATCHING


class Crowd:
    """Some viewers. The means are over those who are watching (playing or stalled), and 0 without any."""

    __slots__ = ("_squares", "_sums", "observed", "stalled", "viewers", "watching")

    FIGURES = (
        "qoe",
        "quality",
        "quality_mean",
        "quality_std",
        "stall_percent",
        "bitrate_bps",
        "buffer_s",
        "throughput_bps",
    )

    def __init__(self) -> None:
        self.viewers = self.observed = self.watching = self.stalled = 0
        self._sums = array("d", bytes(8 * len(self.FIGURES)))
        self._squares = 0.0

    def add(self, viewer: ViewerView, state: State) -> None:
        self.viewers += 1
        self.observed += viewer.mode is Mode.OBSERVED
        if state in _WATCHING:
            self.watching += 1
            self.stalled += state is State.STALLED
            self._squares += viewer.quality_mean**2
            sums = self._sums
            for at, figure in enumerate(self.FIGURES):
                sums[at] += getattr(viewer, figure)

    def mean(self, figure: str) -> float:
        return self._sums[self.FIGURES.index(figure)] / (self.watching or 1)

    @property
    def fairness(self) -> float:
        """Jain's index of the viewers' mean qualities."""
        return self.watching * self.mean("quality_mean") ** 2 / self._squares if self._squares else 1.0


class PolicyCensus:
    def __init__(self) -> None:
        self.crowd = Crowd()
        self.states = dict.fromkeys(State, 0)
        self.reporting = 0  # watching viewers whose buffer is the player's own figure
        self.rate_measured = 0
        self.groups = self.overloaded_groups = 0
        self.qoe = Histogram(QOE_BOUNDS)
        self.buffer_s = Histogram(BUFFER_BOUNDS_S)
        self.throughput_bps = Histogram(THROUGHPUT_BOUNDS_BPS)
        self.fairness_sum = 0.0  # of each watching viewer's group

    def add(self, viewer: ViewerView, state: State) -> None:
        self.crowd.add(viewer, state)
        self.states[state] += 1
        if state in _WATCHING:
            self.reporting += viewer.buffer_reported
            self.rate_measured += viewer.rate_measured
            self.qoe.observe(max(viewer.qoe, 0.0))  # a histogram's sum must never fall
            self.buffer_s.observe(viewer.buffer_s)
            self.throughput_bps.observe(viewer.throughput_bps)

    @property
    def fairness(self) -> float:
        return self.fairness_sum / (self.crowd.watching or 1)


@dataclass(frozen=True, slots=True)
class GroupCensus:
    view: GroupView
    policy: str  # `observe` only if none of its viewers is steered
    crowd: Crowd


@dataclass(frozen=True)
class Census:
    policies: Mapping[str, PolicyCensus]
    groups: Mapping[str, GroupCensus]


class CensusTaker:
    def __init__(self, controller: Controller, policy_of: Mapping[Mode, str], turns: Turns) -> None:
        self._controller = controller
        self._policy_of = policy_of
        self._turns = turns
        self._taking = asyncio.Lock()
        self._latest = Census({}, {})
        self._good_until_s = float("-inf")

    async def census(self) -> Census:
        asked_s = time.monotonic()
        async with self._taking:
            if asked_s >= self._good_until_s:
                began_s = time.thread_time()
                self._latest = await self._take()
                reuse_s = min(_REUSE * (time.thread_time() - began_s), _MAX_REUSE_S)
                self._good_until_s = time.monotonic() + reuse_s
            return self._latest

    async def _take(self) -> Census:
        policies = {policy: PolicyCensus() for policy in self._policy_of.values()}
        groups = {}
        async for view in self._turns.over(self._controller.groups()):
            crowd, watching = Crowd(), dict.fromkeys(policies, 0)
            async for viewer in self._turns.over(self._controller.viewers(time.monotonic(), view.name)):
                state, policy = state_of(viewer), self._policy_of[viewer.mode]
                crowd.add(viewer, state)
                policies[policy].add(viewer, state)
                watching[policy] += state in _WATCHING
            if not crowd.viewers:  # they left while the census went on
                continue
            for policy, count in watching.items():
                policies[policy].fairness_sum += count * crowd.fairness
            policy = OBSERVE if crowd.observed == crowd.viewers else self._policy_of[Mode.STEERED]
            policies[policy].groups += 1
            policies[policy].overloaded_groups += is_overloaded(view, crowd)
            groups[view.name] = GroupCensus(view, policy, crowd)
        return Census(policies, groups)


def is_overloaded(view: GroupView, crowd: Crowd) -> bool:
    """Whether even the lowest rungs do not fit, while somebody is there to mind."""
    return not view.feasible and crowd.watching > 0
