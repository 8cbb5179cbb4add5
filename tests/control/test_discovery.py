"""Finding who shares a link, from round trips alone."""

import math
import random
from collections import Counter

import pytest

from steadycast.control import Basis, Controller, ControlSettings, Prefixes, discovery
from steadycast.control.delays import agreement
from steadycast.replay import Scenario, replay
from tests.control.network import Network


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
    assert (
        Network(
            "aaaa", controller=Controller(ControlSettings(policy="avr-solo"), find_groups=Prefixes())
        ).play(60)
        == []
    )


@pytest.mark.slow
def test_a_crowd_with_unrelated_addresses_is_sorted_without_comparing_all_pairs(monkeypatch):
    compared = []

    def counting(ones, others):
        compared.append(others[..., 0].size)
        return agreement(ones, others)

    monkeypatch.setattr(discovery, "agreement", counting)
    links = [k // 4 for k in range(200)] + ["large"] * 60 + list(range(100, 140))
    random.Random(2).shuffle(links)
    network = Network(links)
    found = network.play(60)
    assert all(len({links[k] for k in group}) == 1 for group in found)
    sizes = Counter(links)
    assert sum(len(group) for group in found if len(group) >= 0.75 * sizes[links[group[0]]]) > 0.9 * 260
    assert 0 < sum(compared) < 8 * len(links) * 60 / 2


@pytest.mark.slow
def test_finding_groups_costs_under_a_point_against_being_told_them():
    def qoe(groups):
        return replay(Scenario(link="mixed", runs=4, duration_s=240, groups=groups), ["avr"]).means("avr")[
            "qoe"
        ]

    assert qoe("auto") > qoe("known") - 1
