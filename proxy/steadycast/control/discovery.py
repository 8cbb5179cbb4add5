"""Finds who shares a bottleneck, from how viewers' round trips move together.

Every few seconds each viewer is compared with a few of its group and a few likely strangers. A wrong join
holds one viewer's responses for another's sake to no purpose, while a wrong parting only forgoes a gain. So
joining needs much evidence, and leaving little.
"""

import heapq
import itertools
from collections import Counter
from collections.abc import Generator, Iterator
from math import ceil, inf, log

import numpy as np

from steadycast.control import matching
from steadycast.control.delays import Agreement, DelayBook, Delays, Mask, Rows, agreement
from steadycast.control.membership import Membership
from steadycast.control.state import Group, Transfer, Viewer

# A round begins this often, or less often in a crowd, which bounds its share of the core.
_ROUND_S = 2.0
_ROUND_PER_VIEWER_S = 0.001
_LONGEST_ROUND_S = 5.0
_CHUNK = 64  # viewers compared between two chances to stop
_MATES = 3
_SIGNATURES = 2

# To join: this many slots in common, and agreement in both level and change. Then the changes alone, which a
# common drift does not fool, and the mean of the two must each be so many standard errors from chance. On
# the packet-level path, at most one in 40,000 pairs of unrelated stretches reached 4.
_LEAST_SLOTS = 24
_JOIN_LEVEL = 0.7
_JOIN_CHANGE = 0.5
_SURE_CHANGE = 2.8
_SURE_NEAR = 3.8  # within one address prefix
_SURE = 4.4
_SLOTS_PER_SAMPLE = 3  # neighbouring slots say much the same
# And more for each e-fold of viewers to choose among, since some of thousands of pairs agree by chance.
_SURE_PER_CHOICE = 0.12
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


def _sureness(scores: Delays, slots: Rows) -> Delays:
    """Fisher's z, in standard errors."""
    return np.asarray(np.arctanh(np.clip(scores, 0, 0.95)) * np.sqrt(slots / _SLOTS_PER_SAMPLE))


def _together(one: Viewer, other: Viewer) -> bool:
    return one.group is other.group and one.group.found


class Discovery:
    def __init__(self, membership: Membership, prefixes: matching.Prefixes) -> None:
        self.changes = dict.fromkeys(CHANGES, 0)
        self.compared = 0  # pairs, since the start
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
        self._numbers = itertools.count(1)

    def hear(self, now_s: float, transfer: Transfer, rtt_s: float) -> None:
        viewer = transfer.viewer
        if transfer.rtt_s and not viewer.gone:
            if viewer.delay_row < 0:
                viewer.delay_row = self._book.open()
                viewer.network = self._prefixes.network(viewer.client.key)
                self._heard[viewer.id] = viewer
                self._due_s = min(self._due_s, now_s + _ROUND_S)
            self._book.add(viewer.delay_row, transfer.rtt_at_s, transfer.rtt_s, now_s, rtt_s)
            if (group := viewer.group).found and viewer.least_rtt_s:
                group.queue_s += _QUEUE_STEP * (rtt_s - viewer.least_rtt_s - group.queue_s)
                step = _USUAL_QUEUE_STEP / len(group.viewers)
                group.usual_queue_s += step * (group.queue_s - group.usual_queue_s)
        transfer.rtt_at_s, transfer.rtt_s = now_s, rtt_s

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
            wait_s = min(max(_ROUND_S, _ROUND_PER_VIEWER_S * count), _LONGEST_ROUND_S)
            self._due_s, self._round = now_s + wait_s if count else inf, self._steps()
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
                found = agreement(ones, others[:, _MATES:])
                self._check_strangers(viewers[chunk], strangers, found, other[:, _MATES:], len(viewers))
                self.compared += theirs.size
        for number, group in list(self._named.items()):
            yield 1 + len(group.viewers) // 4
            self._settle(number, group)

    def _partners(self, viewers: list[Viewer], rows: Rows) -> Generator[int, None, Rows]:
        """For each viewer, the places in `viewers` of its mates, and then of some strangers."""
        work = len(viewers) // 20
        self._networks = Counter(viewer.network for viewer in viewers)
        rank_of = {network: rank for rank, network in enumerate(sorted(self._networks))}
        ranks = np.array([rank_of[viewer.network] for viewer in viewers], np.intp)
        yield work
        places = {viewer.id: at for at, viewer in enumerate(viewers)}
        suspects = np.array([places.get(one.suspect, at) for at, one in enumerate(viewers)], np.intp)
        # Each who is alone counts as a group of its own.
        groups = np.array([id(one.group if one.group.found else one) for one in viewers], np.intp)
        columns = [(yield from self._mates(viewers)), suspects]
        for turn in range(1 + _SIGNATURES * (len(viewers) > matching.BLOCK)):
            yield work
            order = (
                matching.by_signature(self._book, rows, self._rng)
                if turn
                else matching.by_network(ranks, self._rng)
            )
            columns.append(likeliest := np.empty(len(viewers), np.intp))
            for block in np.array_split(order, ceil(len(order) / matching.BLOCK)):
                yield len(block)
                likeliest[block] = block[matching.likeliest(self._book.recent(rows[block]), groups[block])]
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
        known = other & (lately.slots >= _LEAST_SLOTS / 2)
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
        self, viewers: list[Viewer], strangers: list[list[Viewer]], found: Agreement, other: Mask, crowd: int
    ) -> None:
        scores = (found.level + found.change) / 2
        sureness = other * _sureness(scores, found.slots)
        for viewer, tried, best in zip(viewers, strangers, sureness.argmax(axis=1).tolist(), strict=True):
            viewer.suspect = "" if _together(viewer, tried[best]) else tried[best].id
        likely = (found.slots >= _LEAST_SLOTS) & (found.level >= _JOIN_LEVEL) & (found.change >= _JOIN_CHANGE)
        likely &= (_sureness(found.change, found.change_slots) >= _SURE_CHANGE) & (sureness >= _SURE_NEAR)
        for at, column in np.argwhere(likely).tolist():
            viewer, stranger = viewers[at], strangers[at][column]
            if viewer.gone or stranger.gone or _together(viewer, stranger):
                continue
            near = viewer.network == stranger.network >= 0
            least, choices = (_SURE_NEAR, self._networks[viewer.network]) if near else (_SURE, crowd)
            if sureness[at, column] >= least + _SURE_PER_CHOICE * log(choices):
                self._unite(viewer, stranger, float(scores[at, column]))

    def _unite(self, one: Viewer, other: Viewer, score: float) -> None:
        """The one in the smaller group moves. It brings nobody along, so a chance match cannot chain."""
        mover, host = sorted((one, other), key=lambda viewer: viewer.group.found * len(viewer.group.viewers))
        if not host.group.found:
            number = heapq.heappop(self._spare_numbers) if self._spare_numbers else next(self._numbers)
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
