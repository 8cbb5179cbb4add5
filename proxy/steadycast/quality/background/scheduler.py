"""Decides what to measure next: popular titles, near segments. No I/O, and time is an argument."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from steadycast.quality.background.backlog import Backlog
from steadycast.quality.background.budget import Budget, Cost
from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.curves.knowledge import TitleCurves
from steadycast.quality.curves.observation import Effort

IDLE_POLL_S = 0.25  # how soon an idle worker asks again: `served` wakes nobody, to stay cheap
_SOME_RUNGS = {Effort.GLANCE: 3, Effort.PROBE: 6}  # besides the top one
_HORIZON = 30  # segments ahead of a viewer that are worth measuring
# The further measuring is ahead of the nearest viewer, in segments, the more care it can afford.
_LEAD_FOR = {Effort.SAMPLE: 20, Effort.PROBE: 4, Effort.GLANCE: 0}
# Of measuring a known segment again at the next effort, against measuring a new one. A sample costs as much
# as four probes, and improves less on a probe than that does on a glance.
_UPGRADE_WORTH = {Effort.PROBE: 0.15, Effort.SAMPLE: 0.01}
_LATE_WORTH = 0.02  # a segment that comes too late for its viewers still tells the model about the title
_GONE_AFTER_S = 30.0  # a viewer who has asked for nothing in this time has paused or left
_LIVE_BACKLOG = 3  # a live title is measured at its newest segments, since later ones do not exist yet
_TITLES_COMPARED = 16  # the most popular that have work; bounds the time of one decision
_PLACES_COMPARED = 32  # and so does this, of the places in one title at which there are viewers
_RUNG_MEMORY = 0.97  # for each request, in the tally of which rungs are in use
_LONGEST_BACKOFF_S = 120.0
_RETRY_SEGMENT_S = 600.0  # well over the backoff, so that one bad segment does not take every turn
_KEPT_FAILURES = 1024
_POSTPONED_S = 1.0  # about as long as another process takes over a segment
_WARMING_YIELDS_S = 3.0  # after another process has measured for a viewer: it may have more to do


@dataclass(frozen=True, slots=True)
class Job:
    title: TitleCurves
    segment: int
    effort: Effort
    rungs: tuple[int, ...]  # to fetch; the last is the top rung
    warming: bool = False  # no viewer is waiting for it


class _Candidate(NamedTuple):
    worth: float  # the sum of 1 / distance over the viewers who are heading for it
    segment: int
    lead: int  # the nearest one's distance, in segments
    due_s: float  # when the farthest one is expected to ask for it


@dataclass(slots=True)
class _Demand:
    """Where a title's viewers are. Requests name no viewer, so one for segment n moves one from n − 1."""

    rung_use: list[float]
    places: dict[int, tuple[int, float]] = field(default_factory=dict)  # segment: viewers, latest request
    viewers: int = 0
    candidates: list[_Candidate] | None = None  # best first; None when they have to be worked out again
    stale_at_s: float = math.inf
    running: set[int] = field(default_factory=set)
    failed: dict[int, float] = field(default_factory=dict)  # segment: when to try again
    postponed: dict[int, float] = field(default_factory=dict)  # the same, while it is measured elsewhere
    backlog: Backlog | None = None
    failures_in_a_row: int = 0
    resting_until_s: float = -math.inf
    job_s: dict[Effort, float] = field(default_factory=dict)  # how long the last job of each kind took

    def catch_up(self, title: TitleCurves, now_s: float) -> None:
        if not title.requests and now_s < self.stale_at_s:
            return
        places = self.places
        while title.requests:
            at_s, segment, rung = title.requests.popleft()
            count, before_s = places.pop(segment - 1, (0, 0.0))
            if count > 1:
                places[segment - 1] = count - 1, before_s
            places[segment] = places.get(segment, (0, 0.0))[0] + 1, at_s
            self.rung_use[rung] += 1
        gone_after_s = max(_GONE_AFTER_S, 3 * title.layout.duration_s(next(reversed(places))))
        self.places = {at: place for at, place in places.items() if place[1] + gone_after_s > now_s}
        self.stale_at_s = min((at_s for _, at_s in self.places.values()), default=math.inf) + gone_after_s
        self.viewers = sum(count for count, _ in self.places.values())
        self.candidates = None

    def free(self, segment: int, now_s: float) -> bool:
        return segment not in self.running and self.postponed.get(segment, now_s) <= now_s

    def best(self, title: TitleCurves, now_s: float) -> tuple[float, int, Effort] | None:
        if self.candidates is None:
            self.candidates = [one for one in self._rank(title) if title.effort(one.segment) < Effort.SAMPLE]
        best = None
        for worth, segment, lead, due_s in self.candidates:
            if best and worth <= best[0]:
                break
            known = title.effort(segment)
            if (
                known >= Effort.SAMPLE
                or not self.free(segment, now_s)
                or self.failed.get(segment, now_s) > now_s
            ):
                continue
            effort = (
                Effort(known + 1) if known else next(e for e, least in _LEAD_FOR.items() if lead >= least)
            )
            worth *= _UPGRADE_WORTH[effort] if known else 1.0
            worth *= _LATE_WORTH if now_s + self.job_s.get(effort, 0.0) > due_s else 1.0
            if best is None or worth > best[0]:
                best = worth, segment, effort
        return best

    def _rank(self, title: TitleCurves) -> list[_Candidate]:
        count = title.layout.segment_count
        if count is None:
            newest = max(self.places)
            behind = range(min(_LIVE_BACKLOG, newest + 1))
            return [_Candidate(self.viewers / (back + 1), newest - back, 0, math.inf) for back in behind]
        found: dict[int, _Candidate] = {}
        for place, (viewers, asked_s) in sorted(self.places.items(), key=lambda p: -p[1][0])[
            :_PLACES_COMPARED
        ]:
            duration_s = title.layout.duration_s(place)
            for segment in range(max(place + 1, 0), min(place + _HORIZON + 1, count)):
                lead = segment - place
                worth, due_s = viewers / lead, asked_s + lead * duration_s
                if other := found.get(segment):
                    worth, lead, due_s = worth + other.worth, min(lead, other.lead), max(due_s, other.due_s)
                found[segment] = _Candidate(worth, segment, lead, due_s)
        return sorted(found.values(), key=lambda one: -one.worth)


class Scheduler:
    """Ask `next_job` whenever one of `budget.workers` is free, and answer every job with `finished`."""

    def __init__(self, settings: MeasureSettings) -> None:
        self.budget = Budget(settings)
        self._demand: dict[TitleCurves, _Demand] = {}
        self._warming_from_s = -math.inf

    def add(self, title: TitleCurves) -> None:
        self._demand.setdefault(title, _Demand([0.0] * len(title.rungs)))

    def warm(self, title: TitleCurves, backlog: Backlog) -> None:
        """Has the backlog worked off whenever no viewer needs anything."""
        self.add(title)
        self._demand[title].backlog = backlog

    def remove(self, title: TitleCurves) -> None:
        self._demand.pop(title, None)

    def next_job(self, now_s: float) -> Job | None:
        """None if the budget is spent or nothing is worth measuring."""
        return next(filter(None, self.decide(now_s)), None)

    def decide(self, now_s: float) -> Iterator[Job | None]:
        """`next_job` in short steps: None wherever an event loop may serve viewers, then any job.

        Run one at a time.
        """
        if self.budget.wait_s(now_s) > 0:
            return
        watched = []
        for title, demand in self._demand.items():
            demand.catch_up(title, now_s)
            if demand.viewers and demand.resting_until_s <= now_s and not title.complete:
                watched.append((title, demand))
        watched.sort(key=lambda pair: -pair[1].viewers)
        offers = []
        for title, demand in watched:
            if demand.candidates is None:
                yield None
            if demand.places and (offer := demand.best(title, now_s)):
                offers.append((offer, title, demand))
                if len(offers) == _TITLES_COMPARED:
                    break
        offers = [item for item in offers if item[1] in self._demand]
        if not offers:
            if job := self._warming_job(now_s, alone=bool(watched)):
                yield job
            return
        (_, segment, effort), title, demand = max(offers, key=lambda item: item[0][0])
        demand.running.add(segment)
        yield Job(title, segment, effort, _rungs_to_fetch(title, demand, effort))

    def _warming_job(self, now_s: float, *, alone: bool) -> Job | None:
        """With `alone`, one runs at a time: these are long, and a viewer may soon need a worker."""
        warmed = [(title, one, one.backlog) for title, one in self._demand.items() if one.backlog]
        if now_s < self._warming_from_s or (alone and any(demand.running for _, demand, _ in warmed)):
            return None
        for title, demand, backlog in warmed:
            segment = backlog.next_segment(partial(demand.free, now_s=now_s))
            if segment is not None and demand.resting_until_s <= now_s:
                demand.running.add(segment)
                return Job(title, segment, Effort.SAMPLE, tuple(range(len(title.rungs))), warming=True)
        return None

    def postpone(self, now_s: float, job: Job) -> None:
        """In place of `finished`, for a segment that is being measured elsewhere."""
        if demand := self._demand.get(job.title):
            demand.running.discard(job.segment)
            demand.postponed = {at: until_s for at, until_s in demand.postponed.items() if until_s > now_s}
            demand.postponed[job.segment] = now_s + _POSTPONED_S

    def finished_elsewhere(self, now_s: float, cost: Cost, *, warming: bool) -> None:
        """Another process has spent from the same budget."""
        self.budget.charge(now_s, cost)
        if not warming:
            self._warming_from_s = now_s + _WARMING_YIELDS_S

    def finished(self, now_s: float, job: Job, cost: Cost, *, failed: bool = False) -> None:
        self.budget.charge(now_s, cost)
        demand = self._demand.get(job.title)
        if demand is None:
            return
        demand.running.discard(job.segment)
        if job.warming and demand.backlog:
            demand.backlog.finished(job.segment, failed=failed)
        if not failed:
            demand.failures_in_a_row = 0
            demand.job_s[job.effort] = cost.cpu_s + cost.fetch_s
            return
        demand.failures_in_a_row += 1
        backoff_s = 0.25 * 2 ** min(demand.failures_in_a_row, 16)
        demand.resting_until_s = now_s + min(backoff_s, _LONGEST_BACKOFF_S)
        if len(demand.failed) >= _KEPT_FAILURES:
            demand.failed.clear()
        demand.failed[job.segment] = now_s + _RETRY_SEGMENT_S


def _rungs_to_fetch(title: TitleCurves, demand: _Demand, effort: Effort) -> tuple[int, ...]:
    top = len(title.rungs) - 1
    if effort not in _SOME_RUNGS:
        return tuple(range(top + 1))
    use = demand.rung_use = [_RUNG_MEMORY * count for count in demand.rung_use]
    # A rung beside those in use may be the next choice, and any rung may be after a change in the link.
    floor = (sum(use) + 4) / (4 * len(use))
    importance = [floor + use[rung] + sum(use[max(rung - 1, 0) : rung + 2]) / 2 for rung in range(top + 1)]
    return (*title.model.most_telling(importance, _SOME_RUNGS[effort]), top)
