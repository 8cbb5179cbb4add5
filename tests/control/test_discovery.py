"""Finding who shares a link, from round trips alone."""

import math
import random
from collections import Counter

import pytest

from steadycast.control import Basis, Controller, ControlSettings, Prefixes
from steadycast.replay import Scenario, replay
from steadycast.replay.queueing import Queue
from tests.control.scene import Steady


class Network:
    """Viewers who download for some seconds and rest a moment, each behind the queue that it is given."""

    def __init__(self, links, address=lambda number: f"10.{number // 250}.{number % 250}.1", **settings):
        self.controller = Controller(ControlSettings(**settings), find_groups=Prefixes())
        self.links, self.now_s = list(links), 0.0
        self.viewers = [self.controller.viewer(0, str(k), client=address(k)) for k in range(len(self.links))]
        self.queues, self._busy = {}, Counter()
        self._rng, self._curves = random.Random(1), Steady()
        self._next_s = [self._rng.uniform(0, 3) for _ in self.links]

    def play(self, seconds, delay_s=None):
        for _ in range(round(4 * seconds)):
            self.now_s += 0.25
            self._busy = Counter(
                link for link, one in zip(self.links, self.viewers, strict=True) if one.transfers
            )
            for at, viewer in enumerate(self.viewers):
                if not viewer.gone:
                    self._step(at, viewer, delay_s or self._queued_s)
            self.controller.tick(self.now_s, math.inf)
        return self.groups()

    def _queued_s(self, link, now_s):
        if link not in self.queues:
            self.queues[link] = Queue(str(link))
        return self.queues[link].delay_s(now_s) if link is not None else 0.0

    def _step(self, at, viewer, delay_s):
        controller, now_s, due = self.controller, self.now_s, self.now_s >= self._next_s[at]
        if not viewer.transfers:
            if due:
                controller.begin(now_s, viewer, 250_000, self._curves, viewer.segment + 1, 3)
                self._next_s[at] = now_s + self._rng.uniform(2, 4)
            return
        transfer = viewer.transfers[0]
        busy_s = now_s - transfer.begun_s
        acked_bytes = transfer.mark_bytes + 6e4 / self._busy[self.links[at]]
        if due:
            controller.delivered(now_s, transfer, busy_s, size_bytes=acked_bytes)
            self._next_s[at] = now_s + self._rng.uniform(0, 1)
        else:
            rtt_s = 0.03 + 0.01 * (at % 9) + delay_s(self.links[at], now_s)
            controller.progress(now_s, transfer, acked_bytes, busy_s, rtt_s)

    def groups(self):
        found = [group.name for group in self.controller.groups() if group.basis is Basis.FOUND]
        return sorted(sorted(int(view.id) for view in self.controller.viewers(0, name)) for name in found)


def test_viewers_start_alone_and_sharers_are_together_within_a_minute():
    network = Network("aaaabbbcde")
    assert network.play(5) == []
    assert [(group.name, group.basis) for group in network.controller.groups()] == [("default", Basis.ALONE)]
    assert network.play(55) == [[0, 1, 2, 3], [4, 5, 6]]
    groups = {group.name: group for group in network.controller.groups()}
    assert groups["default"].viewers == 3 and groups["default"].agreement is None
    assert all(group.agreement > 0.6 for group in groups.values() if group.basis is Basis.FOUND)


def test_one_address_does_not_join_separate_links():
    network = Network(range(40), address=lambda _: "100.64.0.1")
    network.play(120)
    assert network.controller.regroupings()["joined"] == 0


def test_one_prefix_joins_sharers_sooner():
    def joined_s(address):
        network = Network("aaaa", address)
        while network.play(1) != [[0, 1, 2, 3]] and network.now_s < 90:
            pass
        return network.now_s

    assert joined_s(lambda k: f"2001:db8:0:{k}::1") < joined_s(lambda k: f"2001:db8:{k}::1") < 60


@pytest.mark.parametrize(
    "delay_s",
    [
        pytest.param(lambda link, now_s: 0.001 * math.sin(3 * now_s), id="the server's own jitter"),
        pytest.param(
            lambda link, now_s: 0.002 * now_s + random.Random(f"{link} {now_s}").gauss(0, 0.004), id="drift"
        ),
        pytest.param(lambda link, now_s: 0.005 * 4**link * math.sin(3 * now_s), id="in step, but unequal"),
    ],
)
def test_what_is_not_one_queue_joins_nobody(delay_s):
    network = Network(range(3))
    network.play(90, delay_s)
    assert network.controller.regroupings()["joined"] == 0


def test_a_viewer_who_moves_to_another_link_follows_it():
    network = Network("aaaabbb")
    network.play(60)
    network.links[0] = "b"
    assert 0 not in next(group for group in network.play(25) if 1 in group)
    assert network.play(45) == [[0, 4, 5, 6], [1, 2, 3]]


def test_a_group_whose_link_becomes_two_splits():
    network = Network("aaaaaaaa")
    network.play(60)
    network.links[4:] = "bbbb"
    assert network.play(90) == [[0, 1, 2, 3], [4, 5, 6, 7]]


def test_a_group_ends_when_its_queue_or_its_viewers_go_and_its_name_is_used_again():
    network = Network("aaa")
    assert network.play(60) == [[0, 1, 2]]
    network.links = [None] * 3
    assert network.play(45) == []
    network.links = list("bbb")
    assert network.play(60) == [[0, 1, 2]]
    assert [group.name for group in network.controller.groups()] in (["link-1"], ["link-2"])
    for viewer in network.viewers[1:]:
        network.controller.leave(network.now_s, viewer)
    assert network.play(5) == []


def test_moving_keeps_the_count_of_open_transfers():
    network = Network("aaaabb")
    for _ in range(50):
        network.play(1)
        for group in {viewer.group for viewer in network.viewers}:
            open_now = sum(len(viewer.transfers) for viewer in group.viewers.values())
            assert group.clock.active == group.video_transfers == open_now
    assert network.controller.regroupings()["joined"] >= 6


def test_avr_solo_finds_no_groups():
    assert Network("aaaa", policy="avr-solo").play(60) == []


@pytest.mark.slow
def test_a_crowd_with_unrelated_addresses_is_sorted_without_comparing_all_pairs():
    links = [k // 4 for k in range(200)] + ["large"] * 60 + list(range(100, 140))
    random.Random(2).shuffle(links)
    network = Network(links)
    found = network.play(60)
    assert all(len({links[k] for k in group}) == 1 for group in found)
    sizes = Counter(links)
    assert sum(len(group) for group in found if len(group) >= 0.75 * sizes[links[group[0]]]) > 0.9 * 260
    assert network.controller._discovery.compared < 15 * len(links) * 60 / 2


@pytest.mark.slow
def test_finding_groups_costs_under_a_point_against_being_told_them():
    def qoe(groups):
        return replay(Scenario(link="mixed", runs=4, duration_s=240, groups=groups), ["avr"]).means("avr")[
            "qoe"
        ]

    assert qoe("auto") > qoe("known") - 1
