"""Live replay on mixed topologies, and the player that it puts behind the proxy."""

import subprocess
import sys
from dataclasses import replace

import pytest

from steadycast.control import ControlSettings
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Table, write_table
from steadycast.replay import Scenario, Trace, read_titles, replay
from steadycast.replay.live import LiveOptions, Watcher, play_trials
from steadycast.replay.live_players import AnyLadder
from steadycast.replay.policy import Download, Request
from steadycast.replay.synthetic import synthetic_titles
from steadycast.testbed.site import NoNamespaceError
from tests import needs
from tests.live.stage import even_title


@pytest.fixture
def mixed(tmp_path):
    write_table(tmp_path / "even.quality.json", Table((even_title().ladder,)))
    return Scenario(
        traces=[Trace.from_steps("link", [(60, 1e6)])],
        titles=read_titles(tmp_path / "even.quality.json"),
        viewers=3,
        link="mixed",
        topology=(2, 1),
        runs=1,
        duration_s=3,
        arrive_within_s=0,
        rtt_s=0.01,
        groups="auto",
    )


async def played(scenario, policies, options):
    try:
        return await play_trials(scenario, policies, options, Watcher())
    except NoNamespaceError as error:
        needs.missing(f"a network namespace ({error})")


@pytest.mark.parametrize("shaper", ["user", "tc"])
async def test_each_link_of_a_mixed_topology_carries_its_own_rate(mixed, shaper):
    (outcome,) = (await played(mixed, {"own": AnyLadder}, LiveOptions(shaper=shaper)))["own"]
    first, second, alone = (8 * sum(one.size_bytes for one in seen.segments) / 3 for seen in outcome.sessions)
    assert 1.1e6 < first + second < 2.1e6
    assert 0.5e6 < alone < 1.05e6


async def test_twins_play_on_the_packet_path_and_only_one_meets_the_proxy(mixed):
    options = LiveOptions(shaper="packet", sight_every_s=1)
    outcomes = await played(mixed, {"avr": ControlSettings(), "own": AnyLadder}, options)
    for name, (outcome,) in outcomes.items():
        for playback in outcome.playbacks:
            assert playback.failures == []
            assert {one.representation is not None for one in playback.video} == {name == "avr"}
    assert outcomes["avr"][0].sightings[-1].viewers.keys() == {0, 1, 2}


def test_the_player_is_dynamic_on_a_usual_ladder():
    results = replay(Scenario(runs=1, duration_s=120), {"dynamic": "dynamic", "own": AnyLadder})
    assert results.sessions["own"] == results.sessions["dynamic"]


def test_the_player_keeps_to_the_top_of_a_ladder_of_nearly_equal_bandwidths():
    rungs, policy = tuple(Rung(str(at), 235_000 + at) for at in range(9)), AnyLadder()
    first = Request(0, 0, 30, rungs, (replace(synthetic_titles()[0].segments[0], duration_s=4),), None)
    policy.choose(first)
    policy.delivered(Download(0, 500_000, 1))
    later = (replace(first, segment=1, buffer_s=buffer_s, last_rung=8) for buffer_s in (4, 26, 14, 11, 6))
    assert [policy.choose(request) for request in later] == [8] * 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--link mixed --topology 4,x", "such as 4,3,1,1"),
        ("--link mixed --topology 4,3 --viewers 8", "has 7 viewers"),
        ("--live --loss 0.01", "need --live --shaper packet"),
        ("--live --shaper packet --loss 5", "loss must be from 0 to 0.5"),
    ],
)
def test_a_network_that_cannot_be_is_refused(arguments, cause):
    command = [sys.executable, "-m", "steadycast", "replay", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=120)
    assert done.returncode == 2
    assert cause in done.stderr
