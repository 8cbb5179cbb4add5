"""Finds who shares a bottleneck, from how viewers' round trips move together.

Every few seconds each viewer is compared with a few of its group and a few likely strangers. A wrong join
holds one viewer's responses for another's sake to no purpose, while a wrong parting only forgoes a gain. So
joining needs much evidence, and leaving little.
"""

import heapq
import itertools
from collections import Counter
from collections.abc import Generator, Iterator
from math import inf

import numpy as np

from steadycast.control import matching
from steadycast.control.delays import DelayBook, Delays, Mask, Rows, agreement
from steadycast.control.evidence import LEAST_SLOTS, Evidence
from steadycast.control.matchmaker import Heard
from steadycast.control.membership import Membership
from steadycast.control.state import Group, Transfer, Viewer

# A round begins this often, or less often in a crowd, which bounds its share of the core.
_ROUND_S = 2.0
_ROUND_PER_VIEWER_S = 0.001
_LONGEST_ROUND_S = 5.0
_CHUNK = 64  # viewers compared between two chances to stop
_MATES = 3

# To stay: this much agreement with most of the mates tried, over this many of the latest slots.
_STAY = 0.35
_STAY_SLOTS = 80
# A viewer leaves once nothing has borne out its membership for this long.
_UNCONFIRMED_S = 40.0
# How many share the link is judged over this many slots.
_SHARERS_SLOTS = 40
# A sample moves its group's present queueing delay this far, and one from each viewer the usual delay.
_QUEUE_STEP = 0.5
_USUAL_QUEUE_STEP = 0.02

JOINED, DISAGREED, UNCONFIRMED = CHANGES = "joined", "disagreed", "unconfirmed"


def round_s(viewers: int) -> float:
    return min(max(_ROUND_S, _ROUND_PER_VIEWER_S * viewers), _LONGEST_ROUND_S)


def _together(one: Viewer, other: Viewer) -> bool:
    return one.group is other.group and one.group.found


class Discovery:
    def __init__(self, membership: Membership, prefixes: matching.Prefixes) -> None:
        self.changes = dict.fromkeys(CHANGES, 0)
        self.numbers: Iterator[int] = itertools.count(1)  # for the names of groups
        self._membership = membership
        self._prefixes = prefixes
        self._book = DelayBook()
        self._heard: dict[str, Viewer] = {}
        self._networks: Counter[int] = Counter()  # viewers in each, at the start of the round
        self._rng = np.random.default_rng(0)
        self._due_s = inf
        self._round: Iterator[int] | None = None
        self._now_s = 0.0
        self._named: dict[int, Group] = {}
        self._spare_numbers: list[int] = []  # names are used again, so that metrics' labels stay few

    def hear(self, now_s: float, transfer: Transfer, rtt_s: float) -> None:
        viewer = transfer.viewer
        if transfer.rtt_s and not viewer.gone:
            if viewer.delay_row < 0:
                self._listen_to(now_s, viewer)
            self._book.add(viewer.delay_row, transfer.rtt_at_s, transfer.rtt_s, now_s, rtt_s)
            if (group := viewer.group).found and viewer.least_rtt_s:
                group.queue_s += _QUEUE_STEP * (rtt_s - viewer.least_rtt_s - group.queue_s)
                step = _USUAL_QUEUE_STEP / len(group.viewers)
                group.usual_queue_s += step * (group.queue_s - group.usual_queue_s)
        transfer.rtt_at_s, transfer.rtt_s = now_s, rtt_s

    def _listen_to(self, now_s: float, viewer: Viewer) -> None:
        viewer.delay_row = self._book.open()
        viewer.network = self._prefixes.network(viewer.client.key)
        self._heard[viewer.id] = viewer
        self._due_s = min(self._due_s, now_s + _ROUND_S)

    def heard(self, now_s: float) -> Heard:
        viewers = self._heard.values()
        return Heard(
            list(self._heard),
            [one.network for one in viewers],
            [(len(one.group.viewers), one.group_name) if one.group.found else (1, one.id) for one in viewers],
            self._book.rows(now_s, np.array([one.delay_row for one in viewers], np.intp)),
        )

    def delays_of(self, now_s: float, viewer: Viewer) -> Delays | None:
        return self._book.rows(now_s, np.array([viewer.delay_row]))[0] if viewer.id in self._heard else None

    def welcome(self, now_s: float, viewer: Viewer, delays: Delays) -> None:
        """Another controller has heard it so far."""
        self._listen_to(now_s, viewer)
        self._book.fill(now_s, viewer.delay_row, delays)

    def introduce(self, now_s: float, viewer: Viewer, host: Viewer, score: float) -> None:
        """A `Matchmaker` has found that they share a link."""
        self._now_s = now_s
        if viewer.id in self._heard and host.id in self._heard and not _together(viewer, host):
            self._unite(viewer, host, score)

    def forget(self, viewer: Viewer) -> None:
        if self._heard.pop(viewer.id, None):
            self._book.close(viewer.delay_row)

    def next_due_s(self) -> float:
        return -inf if self._round else self._due_s

    def run(self, now_s: float, work: float) -> float:
        """Does about `work` of a round that is due, in units of a row of OPTAVR. Returns what is left."""
        self._now_s = now_s
        self._book.advance(now_s)
        if self._round is None and now_s >= self._due_s:
            count = len(self._heard)
            self._due_s, self._round = now_s + round_s(count) if count else inf, self._steps()
        while work > 0 and (steps := self._round):
            self._round = None  # so that one that raises is not tried for ever
            if (spent := next(steps, None)) is not None:
                self._round, work = steps, work - spent
        return work

    def _steps(self) -> Iterator[int]:
        """One round. It yields the work of each step, where it may be stopped."""
        viewers = list(self._heard.values())
        rows = np.array([viewer.delay_row for viewer in viewers], np.intp)
        if len(viewers) > 1:
            partners = yield from self._partners(viewers, rows)
            for first in range(0, len(viewers), _CHUNK):
                yield 3 * _CHUNK
                chunk = slice(first, first + _CHUNK)
                own, theirs = rows[chunk, None], rows[partners[chunk]]
                ones, others, other = self._book.recent(own), self._book.recent(theirs), theirs != own
                self._check_mates(viewers[chunk], ones, others[:, :_MATES], other[:, :_MATES])
                strangers = [[viewers[at] for at in row] for row in partners[chunk, _MATES:].tolist()]
                evidence = Evidence(agreement(ones, others[:, _MATES:]), other[:, _MATES:])
                self._check_strangers(viewers[chunk], strangers, evidence, len(viewers))
        for number, group in list(self._named.items()):
            yield 1 + len(group.viewers) // 4
            self._settle(number, group)

    def _partners(self, viewers: list[Viewer], rows: Rows) -> Generator[int, None, Rows]:
        """For each viewer, the places in `viewers` of its mates, and then of some strangers."""
        networks = [viewer.network for viewer in viewers]
        self._networks = Counter(networks)
        yield len(viewers) // 20
        places = {viewer.id: at for at, viewer in enumerate(viewers)}
        suspects = np.array([places.get(one.suspect, at) for at, one in enumerate(viewers)], np.intp)
        # Each who is alone counts as a group of its own.
        groups = np.array([id(one.group if one.group.found else one) for one in viewers], np.intp)
        columns = [(yield from self._mates(viewers)), suspects]
        yield from matching.strangers(self._book, rows, networks, groups, self._rng, columns)
        return np.column_stack(columns)

    def _mates(self, viewers: list[Viewer]) -> Generator[int, None, Rows]:
        members: dict[Group, list[int]] = {}
        for at, viewer in enumerate(viewers):
            if viewer.group.found:
                members.setdefault(viewer.group, []).append(at)
        found = np.repeat(np.arange(len(viewers))[:, None], _MATES, axis=1)
        for together in members.values():
            found[together] = matching.mates(together, _MATES, self._rng)
            yield 2
        return found

    def _check_mates(self, viewers: list[Viewer], ones: Delays, mates: Delays, other: Mask) -> None:
        lately = agreement(ones[..., -_STAY_SLOTS:], mates[..., -_STAY_SLOTS:])
        known = other & (lately.slots >= LEAST_SLOTS / 2)
        scores = (lately.level + lately.change) / 2
        votes = (known * np.where(scores >= _STAY, 1, -1)).sum(axis=1).tolist()
        means = ((known * scores).sum(axis=1) / np.maximum(known.sum(axis=1), 1)).tolist()
        for viewer, vote, mean in zip(viewers, votes, means, strict=True):
            if viewer.group.found and not viewer.gone:
                if vote > 0:
                    viewer.confirmed_s, viewer.agreement = self._now_s, mean
                elif vote < 0:
                    self._part(viewer, DISAGREED)

    def _check_strangers(
        self, viewers: list[Viewer], strangers: list[list[Viewer]], evidence: Evidence, crowd: int
    ) -> None:
        for viewer, tried, best in zip(viewers, strangers, evidence.best_columns(), strict=True):
            viewer.suspect = "" if _together(viewer, tried[best]) else tried[best].id
        for at, column in evidence.likely_pairs():
            viewer, stranger = viewers[at], strangers[at][column]
            if viewer.gone or stranger.gone or _together(viewer, stranger):
                continue
            near = self._networks[viewer.network] if viewer.network == stranger.network >= 0 else 0
            if evidence.convinces(at, column, near, crowd):
                self._unite(viewer, stranger, float(evidence.scores[at, column]))

    def _unite(self, one: Viewer, other: Viewer, score: float) -> None:
        """The one in the smaller group moves. It brings nobody along, so a chance match cannot chain."""
        mover, host = sorted((one, other), key=lambda viewer: viewer.group.found * len(viewer.group.viewers))
        if not host.group.found:
            number = heapq.heappop(self._spare_numbers) if self._spare_numbers else next(self.numbers)
            self._named[number] = self._membership.found_group(self._now_s, f"link-{number}")
            self._join(host, self._named[number], score)
        self._join(mover, host.group, score)

    def _join(self, viewer: Viewer, group: Group, score: float) -> None:
        self.changes[JOINED] += not viewer.group.found
        viewer.confirmed_s, viewer.agreement = self._now_s, score
        self._membership.move(self._now_s, viewer, group)

    def _part(self, viewer: Viewer, why: str) -> None:
        self.changes[why] += 1
        viewer.agreement = None
        self._membership.send_home(self._now_s, viewer)

    def _settle(self, number: int, group: Group) -> None:
        for viewer in list(group.viewers.values()):
            if self._now_s - viewer.confirmed_s > _UNCONFIRMED_S:
                self._part(viewer, UNCONFIRMED)
        if len(group.viewers) == 1:
            self._part(next(iter(group.viewers.values())), UNCONFIRMED)
        if not group.viewers:
            del self._named[number]
            heapq.heappush(self._spare_numbers, number)
        elif group.unsettled:
            rows = np.array([viewer.delay_row for viewer in group.viewers.values()], np.intp)
            busy = (~np.isnan(self._book.at(rows, np.arange(_SHARERS_SLOTS)))).sum(axis=0)
            self._membership.settle(self._now_s, group, max(float(busy @ busy / max(busy.sum(), 1)), 1.0))
