"""Viewers spread over several controllers end in the groups that one controller finds."""

import math
import pickle
import random
from collections import Counter

import pytest

from steadycast.control import Controller, Matchmaker, Prefixes, SilentObserver
from tests.control.network import Network
from tests.control.scene import Steady


class Spread(Network):
    """Deals the viewers out in turn, and moves each between two segments, as a server's workers do."""

    def __init__(self, links, count=2):
        super().__init__(links)
        self.controllers = [Controller(find_groups=Prefixes()) for _ in range(count)]
        for at, controller in enumerate(self.controllers):
            controller.number_groups(at + 1, count)
        self.owners = [at % count for at in range(len(self.links))]
        self.viewers = [
            self.controllers[owner].viewer(0.0, one.id, client=one.client.key)
            for one, owner in zip(self.viewers, self.owners, strict=True)
        ]
        self.moves, self._matchmaker, self._matches = 0, Matchmaker(), {}

    def play(self, seconds):
        for _ in range(seconds // 2):
            super().play(2)
            heard = [controller.heard(self.now_s) for controller in self.controllers]
            self._matches |= {one.viewer: one for one in self._matchmaker.round(self.now_s, heard) if one}
        return self.groups()

    def _step(self, at, viewer, delay_s):
        if not viewer.transfers and (match := self._matches.pop(viewer.id, None)):
            record = self.controllers[match.source].release(self.now_s, viewer)
            self.controllers[match.target].admit(self.now_s, pickle.loads(pickle.dumps(record)), match)
            viewer = self.viewers[at] = self.controllers[match.target].find(viewer.id)
            self.owners[at], self.moves = match.target, self.moves + 1
        self.controller = self.controllers[self.owners[at]]
        super()._step(at, viewer, delay_s)
        if at < len(self.controllers):
            self.controllers[at].tick(self.now_s, math.inf)

    def groups(self):
        found = []
        for self.controller in self.controllers:  # noqa: B020
            found += super().groups()
        return sorted(found)


@pytest.mark.parametrize("count", [2, 3])
def test_controllers_with_a_matchmaker_find_the_groups_that_one_finds(count):
    links = [*"aaaabbbbbbcc", None, "d", "e", None]
    spread = Spread(links, count)
    assert spread.play(60) == Network(links).play(60) == [[0, 1, 2, 3], [4, 5, 6, 7, 8, 9], [10, 11]]
    moves = spread.moves
    spread.play(30)
    assert spread.moves == moves
    names = [group.name for one in spread.controllers for group in one.groups() if group.name != "default"]
    assert len(set(names)) == len(names) == 3


def test_viewers_on_links_of_their_own_stay_where_they_are():
    spread = Spread(range(24))
    assert spread.play(60) == []
    assert spread.moves == 0


@pytest.mark.slow
def test_a_crowd_with_unrelated_addresses_is_sorted_across_controllers():
    links = [k // 4 for k in range(160)] + ["large"] * 40 + list(range(100, 130))
    random.Random(2).shuffle(links)
    found, sizes = Spread(links).play(60), Counter(links)
    assert all(len({links[k] for k in group}) == 1 for group in found)
    assert sum(len(group) for group in found if len(group) >= 0.75 * sizes[links[group[0]]]) > 0.9 * 200


def test_a_viewer_that_moves_keeps_its_history_and_is_priced_at_once():
    class Departures(SilentObserver):
        count = 0

        def viewer_left(self, viewer):
            self.count += 1

    departures, curves = Departures(), Steady()
    old, new = Controller(observer=departures, find_groups=Prefixes()), Controller(find_groups=Prefixes())
    viewer, now_s = old.viewer(0.0, "a"), 0.0
    for segment in range(20):
        rung = old.choose(now_s, viewer, curves, segment).rung
        size_bytes = curves.curve(segment).size_bytes[rung]
        transfer, busy_s = old.begin(now_s, viewer, size_bytes, curves, segment, rung), 8 * size_bytes / 1e6
        old.delivered(now_s := now_s + busy_s, transfer, busy_s)
        old.tick(now_s)
    before = old.view(now_s, viewer)
    new.admit(now_s, old.release(now_s, viewer))
    decision = new.choose(now_s, new.find("a"), curves, 20)
    after = new.view(now_s, new.find("a"))
    assert (len(old), departures.count) == (0, 0)
    assert (after.segments, after.qoe, after.buffer_s) == (20, before.qoe, before.buffer_s)
    assert decision.price > 0
    assert abs(decision.rung - rung) <= 1
    assert decision.rung < len(curves.rungs) - 1
