"""Decides what to measure next: popular titles, near segments. No I/O, and time is an argument."""

import math
from dataclasses import dataclass, field

from steadycast.quality.budget import Budget, Cost
from steadycast.quality.observation import Effort
from steadycast.quality.settings import MeasureSettings
from steadycast.quality.title import TitleCurves

IDLE_POLL_S = 0.25  # how soon an idle worker asks again: `served` wakes nobody, to stay cheap
PROBE_RUNGS = 4  # besides the top one
_HORIZON = 30  # segments ahead of a viewer that are worth measuring
_SAFE_DISTANCE = 12  # this far ahead of every viewer there is time to be thorough at once
_UPGRADE_WORTH = 0.05  # of measuring a probed segment thoroughly, against probing a new one
_GONE_AFTER_S = 30.0  # a viewer who has asked for nothing in this time has paused or left
_LIVE_BACKLOG = 3  # a live title is measured at its newest segments, since later ones do not exist yet
_TITLES_COMPARED = 16  # the most popular that have work; bounds the time of one decision
_PLACES_COMPARED = 32  # and so does this, of the places in one title at which there are viewers
_RUNG_MEMORY = 0.97  # for each request, in the tally of which rungs are in use
_LONGEST_BACKOFF_S = 120.0
_RETRY_SEGMENT_S = 600.0  # well over the backoff, so that one bad segment does not take every turn
_KEPT_FAILURES = 1024


@dataclass(frozen=True, slots=True)
class Job:
    title: TitleCurves
    segment: int
    effort: Effort
    rungs: tuple[int, ...]  # to fetch; the last is the top rung


@dataclass(slots=True)
class _Demand:
    """Where a title's viewers are. Requests name no viewer, so one for segment n moves one from n − 1."""

    rung_use: list[float]
    places: dict[int, tuple[int, float]] = field(default_factory=dict)  # segment: viewers, latest request
    viewers: int = 0
    running: set[int] = field(default_factory=set)
    failed: dict[int, float] = field(default_factory=dict)  # segment: when to try again
    failures_in_a_row: int = 0
    resting_until_s: float = -math.inf
    job_s: float = 0.0  # how long the last job took

    def catch_up(self, title: TitleCurves, now_s: float) -> None:
        places = self.places
        while title.requests:
            at_s, segment, rung = title.requests.popleft()
            count, before_s = places.pop(segment - 1, (0, 0.0))
            if count > 1:
                places[segment - 1] = count - 1, before_s
            places[segment] = places.get(segment, (0, 0.0))[0] + 1, at_s
            self.rung_use[rung] += 1
        if places:
            since_s = now_s - max(_GONE_AFTER_S, 3 * title.layout.duration_s(next(reversed(places))))
            self.places = {segment: place for segment, place in places.items() if place[1] > since_s}
        self.viewers = sum(count for count, _ in self.places.values())


class Scheduler:
    """Ask `next_job` whenever one of `budget.workers` is free, and answer every job with `finished`."""

    def __init__(self, settings: MeasureSettings) -> None:
        self.budget = Budget(settings)
        self._demand: dict[TitleCurves, _Demand] = {}

    def add(self, title: TitleCurves) -> None:
        self._demand[title] = _Demand([0.0] * len(title.rungs))

    def remove(self, title: TitleCurves) -> None:
        self._demand.pop(title, None)

    def __contains__(self, title: TitleCurves) -> bool:
        return title in self._demand

    def next_job(self, now_s: float) -> Job | None:
        """None if the budget is spent or nothing is worth measuring."""
        if self.budget.wait_s(now_s) > 0:
            return None
        watched = []
        for title, demand in self._demand.items():
            if title.requests or demand.places:
                demand.catch_up(title, now_s)
                if demand.viewers and demand.resting_until_s <= now_s:
                    watched.append((title, demand))
        watched.sort(key=lambda pair: -pair[1].viewers)
        offers = []
        for title, demand in watched:
            if offer := _best_segment(title, demand, now_s):
                offers.append((offer, title, demand))
                if len(offers) == _TITLES_COMPARED:
                    break
        if not offers:
            return None
        (_, segment, effort), title, demand = max(offers, key=lambda item: item[0][0])
        demand.running.add(segment)
        return Job(title, segment, effort, _rungs_to_fetch(title, demand, effort))

    def finished(self, now_s: float, job: Job, cost: Cost, *, failed: bool = False) -> None:
        self.budget.charge(now_s, cost)
        demand = self._demand.get(job.title)
        if demand is None:
            return
        demand.running.discard(job.segment)
        if not failed:
            demand.failures_in_a_row = 0
            if job.effort is Effort.PROBE:
                demand.job_s = cost.cpu_s + cost.fetch_s
            return
        demand.failures_in_a_row += 1
        backoff_s = 0.25 * 2 ** min(demand.failures_in_a_row, 16)
        demand.resting_until_s = now_s + min(backoff_s, _LONGEST_BACKOFF_S)
        if len(demand.failed) >= _KEPT_FAILURES:
            demand.failed.clear()
        demand.failed[job.segment] = now_s + _RETRY_SEGMENT_S


def _best_segment(title: TitleCurves, demand: _Demand, now_s: float) -> tuple[float, int, Effort] | None:
    """A segment is worth 1 / distance to each viewer who will not have passed it when the answer comes."""
    worth: dict[int, float] = {}
    nearest: dict[int, int] = {}
    if title.layout.segment_count is None:
        newest = max(demand.places)
        worth = {newest - back: demand.viewers / (back + 1) for back in range(_LIVE_BACKLOG)}
    else:
        busiest = sorted(demand.places.items(), key=lambda item: -item[1][0])[:_PLACES_COMPARED]
        for place, (count, asked_s) in busiest:
            late_s = min(now_s - asked_s, title.layout.duration_s(place)) + demand.job_s
            first = max(math.ceil(late_s / max(title.layout.duration_s(place), 1e-3)), 1)
            for distance in range(1, _HORIZON + 1):
                segment = place + distance
                # A segment that comes too late for this viewer still tells the model about the title.
                share = 1 / distance if distance >= first else 1 / (2 * _HORIZON)
                worth[segment] = worth.get(segment, 0.0) + count * share
                nearest[segment] = min(nearest.get(segment, distance), distance)
    best = None
    for segment, value in worth.items():
        if (best and value <= best[0]) or segment in demand.running or not title.has(segment):
            continue
        known = title.effort(segment)
        if known >= Effort.SAMPLE or demand.failed.get(segment, -math.inf) > now_s:
            continue
        thorough = known or nearest.get(segment, 0) >= _SAFE_DISTANCE
        value *= _UPGRADE_WORTH if known else 1.0
        if best is None or value > best[0]:
            best = value, segment, Effort.SAMPLE if thorough else Effort.PROBE
    return best


def _rungs_to_fetch(title: TitleCurves, demand: _Demand, effort: Effort) -> tuple[int, ...]:
    top = len(title.rungs) - 1
    if effort is not Effort.PROBE:
        return tuple(range(top + 1))
    use = demand.rung_use = [_RUNG_MEMORY * count for count in demand.rung_use]
    # A rung beside those in use may be the next choice, and any rung may be after a change in the link.
    floor = (sum(use) + 4) / (4 * len(use))
    importance = [floor + use[rung] + sum(use[max(rung - 1, 0) : rung + 2]) / 2 for rung in range(top + 1)]
    return (*title.model.most_telling(importance, PROBE_RUNGS), top)
