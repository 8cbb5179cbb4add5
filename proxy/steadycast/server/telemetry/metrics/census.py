"""What is true of the viewers just now, summed for each policy and each group."""

import asyncio
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from operator import add, attrgetter
from typing import Any, NamedTuple, Self

from steadycast.control import Basis, Controller, Mode, ViewerView
from steadycast.server.telemetry.metrics.counts import OBSERVE, VMAF_BOUNDS
from steadycast.server.telemetry.metrics.turns import Turns
from steadycast.server.telemetry.tally import Histogram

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


class Crowd(NamedTuple):
    """Some viewers. From `fairness` on, figures are means over those who are watching, and 0 without any."""

    viewers: int
    watching: int  # playing or stalled
    stalled: int
    fairness: float  # Jain's index of mean quality, within the viewer's group
    qoe: float
    quality: float
    quality_mean: float
    quality_std: float
    stall_percent: float
    bitrate_bps: float
    buffer_s: float
    throughput_bps: float


FIGURES = Crowd._fields[Crowd._fields.index("qoe") :]  # those that one viewer has too
_figures_of = attrgetter(*FIGURES)


class Sums:
    __slots__ = ("figures", "squares", "stalled", "viewers", "watching")

    def __init__(self) -> None:
        self.viewers = self.watching = self.stalled = 0
        self.figures = [0.0] * len(FIGURES)
        self.squares = 0.0  # of mean qualities

    @classmethod
    def of(cls, crowds: Iterable[Crowd]) -> Self:
        """Undoes `crowd`, for parts of one group."""
        sums = cls()
        for crowd in crowds:
            sums.viewers += crowd.viewers
            sums.watching += crowd.watching
            sums.stalled += crowd.stalled
            sums.figures = [
                total + crowd.watching * mean
                for total, mean in zip(sums.figures, _figures_of(crowd), strict=True)
            ]
            sums.squares += crowd.watching * crowd.quality_mean**2 / (crowd.fairness or 1)
        return sums

    def add(self, viewer: ViewerView, state: State) -> None:
        self.viewers += 1
        if state in _WATCHING:
            self.watching += 1
            self.stalled += state is State.STALLED
            self.squares += viewer.quality_mean**2
            self.figures = list(map(add, self.figures, _figures_of(viewer)))

    def jain_index(self) -> float:
        total = self.figures[FIGURES.index("quality_mean")]
        return total**2 / (self.watching * self.squares) if self.squares else 1.0

    def crowd(self, fairness_sum: float) -> Crowd:
        means = (total / (self.watching or 1) for total in (fairness_sum, *self.figures))
        return Crowd(self.viewers, self.watching, self.stalled, *means)


class PolicyCensus:
    def __init__(self) -> None:
        self.states = dict.fromkeys(State, 0)
        self.reporting = 0  # watching viewers whose buffer is the player's own figure
        self.rate_measured = 0
        self.groups = self.overloaded_groups = 0
        self.qoe = Histogram(QOE_BOUNDS)
        self.buffer_s = Histogram(BUFFER_BOUNDS_S)
        self.throughput_bps = Histogram(THROUGHPUT_BOUNDS_BPS)
        self.fairness_sum = 0.0
        self._sums = Sums()

    def add(self, viewer: ViewerView, state: State) -> None:
        self._sums.add(viewer, state)
        self.states[state] += 1
        if state in _WATCHING:
            self.reporting += viewer.buffer_reported
            self.rate_measured += viewer.rate_measured
            self.qoe.observe(max(viewer.qoe, 0.0))  # a histogram's sum must never fall
            self.buffer_s.observe(viewer.buffer_s)
            self.throughput_bps.observe(viewer.throughput_bps)

    @property
    def crowd(self) -> Crowd:
        return self._sums.crowd(self.fairness_sum)


class GroupCensus(NamedTuple):
    crowd: Crowd
    name: str
    policy: str  # `observe` only if none of its viewers is steered
    price: float
    overloaded: bool  # even the lowest rungs do not fit, and somebody is there to mind
    link_use: float
    peak_bps: float
    basis: Basis
    agreement: float | None


class Groups(Mapping[str, GroupCensus]):
    """Keeps plain tuples, which the garbage collector stops tracking.

    Ten thousand objects for each census would soon set off a full collection, which holds up the loop.
    """

    def __init__(self) -> None:
        self._rows: dict[str, tuple[Any, ...]] = {}

    def add(self, group: GroupCensus) -> None:
        self._rows[group.name] = group.crowd + group[1:]

    def extend(self, others: "Groups") -> None:
        self._rows.update(others._rows)

    def __getitem__(self, name: str) -> GroupCensus:
        row, width = self._rows[name], len(Crowd._fields)
        return GroupCensus(Crowd(*row[:width]), *row[width:])

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


@dataclass(frozen=True)
class Census:
    policies: Mapping[str, PolicyCensus]
    groups: Groups
    sizes: Mapping[str, int]  # each group's viewers
    bases: Mapping[Basis, int]  # the viewers in each kind of group
    found_groups: int


class CensusTaker:
    def __init__(self, controller: Controller, policy_of: Mapping[Mode, str], turns: Turns) -> None:
        self._controller = controller
        self._policy_of = policy_of
        self._turns = turns
        self._taking = asyncio.Lock()
        self._latest = Census({}, Groups(), {}, {}, 0)
        self._good_until_s = float("-inf")

    async def census(self) -> Census:
        asked_s = time.monotonic()
        async with self._taking:
            if asked_s >= self._good_until_s:
                began_s = time.thread_time()
                policies, groups = {policy: PolicyCensus() for policy in self._policy_of.values()}, Groups()
                sizes, bases, found = {}, dict.fromkeys(Basis, 0), 0
                async for group in self._turns.over(self._count(policies)):
                    if group is not None:
                        groups.add(group)
                        sizes[group.name] = group.crowd.viewers
                        bases[group.basis] += group.crowd.viewers
                        found += group.basis is Basis.FOUND
                self._latest = Census(policies, groups, sizes, bases, found)
                reuse_s = min(_REUSE * (time.thread_time() - began_s), _MAX_REUSE_S)
                self._good_until_s = time.monotonic() + reuse_s
            return self._latest

    def _count(self, policies: Mapping[str, PolicyCensus]) -> Iterator[GroupCensus | None]:
        """Adds every viewer to `policies`. Yields each group, and None wherever a turn may end."""
        for view in self._controller.groups():
            sums = Sums()
            watching: dict[str, int] = {}
            for viewer in self._controller.viewers(time.monotonic(), view.name):
                state, policy = state_of(viewer), self._policy_of[viewer.mode]
                sums.add(viewer, state)
                policies[policy].add(viewer, state)
                watching[policy] = watching.get(policy, 0) + (state in _WATCHING)
                yield None
            fairness = sums.jain_index()
            for policy, count in watching.items():
                policies[policy].fairness_sum += count * fairness
            policy = OBSERVE if watching.keys() == {OBSERVE} else self._policy_of[Mode.STEERED]
            overloaded = not view.feasible and sums.watching > 0
            policies[policy].groups += 1
            policies[policy].overloaded_groups += overloaded
            crowd = sums.crowd(sums.watching * fairness)
            yield GroupCensus(
                crowd,
                view.name,
                policy,
                view.price,
                overloaded,
                view.link_use,
                view.peak_bps,
                view.basis,
                view.agreement,
            )
