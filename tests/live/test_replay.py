"""`steadycast replay --live`. The link is steady and slow, so that a busy machine changes little."""

import asyncio
import json
import subprocess
import sys

import pytest

from steadycast.control import ControlSettings
from steadycast.errors import SteadycastError
from steadycast.quality.curves.table import Table, write_table
from steadycast.replay import Scenario, Trace, read_titles, replay
from steadycast.replay.baselines import BASELINES
from steadycast.replay.live import LiveOptions, Watcher, play_trials, replay_live
from tests import needs
from tests.live.stage import QUALITIES, even_title


@pytest.fixture
def table(tmp_path):
    write_table(tmp_path / "even.quality.json", Table((even_title().ladder,)))
    return tmp_path / "even.quality.json"


def scenario(table, steps, **options):
    given = {"viewers": 1, "link": "shared", "scale": 1, "runs": 1, "random_offsets": False, **options}
    return Scenario(traces=[Trace.from_steps("link", steps)], titles=read_titles(table), **given)


def test_the_command_gives_the_simulators_report_and_much_the_same_figures(table, tmp_path):
    (tmp_path / "link.csv").write_text("time_s,kbps\n0,850\n60,850\n")
    command = [sys.executable, "-m", "steadycast", "replay", "--traces", tmp_path / "link.csv", "--json"]
    command += ["--videos", table, "--viewers", "2", "--duration", "7", "--arrive-within", "0", "--runs", "1"]
    command += ["--link", "separate", "--policy", "avr,throughput"]
    simulated, live = (
        json.loads(subprocess.run(command + more, capture_output=True, check=True, timeout=240).stdout)
        for more in ([], ["--live"])
    )
    assert live["method"].startswith("live")
    assert live["scenario"] == simulated["scenario"]
    for name, model in simulated["policies"].items():
        assert live["policies"][name].keys() == model.keys()
        assert live["policies"][name]["quality_mean"] == pytest.approx(model["quality_mean"], abs=15)


async def test_an_outage_stalls_the_player_the_proxys_count_and_the_simulator_alike(table):
    outage = scenario(table, [(3, 2e6), (6, 0), (60, 2e6)], duration_s=10.5, buffer_s=3)
    policies = {"avr": ControlSettings()}
    (outcome,) = (await play_trials(outage, policies, LiveOptions(), Watcher()))["avr"]
    (seen,), (modelled,) = outcome.sessions, replay(outage, policies).sessions["avr"][0]
    assert seen.stall_s > 2.5
    assert outcome.metrics.total("steadycast_stall_seconds_total") == pytest.approx(seen.stall_s, abs=1)
    assert modelled.stall_s == pytest.approx(seen.stall_s, abs=2)
    assert sum(record.stall_s for record in seen.segments) == pytest.approx(seen.stall_s, abs=1)


async def test_a_real_player_plays_filler_with_and_without_the_proxy(table):
    needs.program("chromium"), needs.program("npm")
    policies = {"avr": ControlSettings(), "dashjs": None}
    steady = scenario(table, [(60, 1.5e6)], duration_s=6)
    outcomes = await play_trials(steady, policies, LiveOptions(player="dashjs"), Watcher())
    for name, (outcome,) in outcomes.items():
        (session,), (playback,) = outcome.sessions, outcome.playbacks
        assert playback.errors == []
        assert session.played_s > 0
        assert {record.quality for record in session.segments} <= set(QUALITIES)
        assert {download.representation is not None for download in playback.video} == {name == "avr"}


@pytest.mark.parametrize(
    ("policy", "options", "changes", "cause"),
    [
        (BASELINES["bola"], LiveOptions(player="shaka"), {}, "shaka cannot run the policy"),
        (None, LiveOptions(), {}, "needs --player"),
        (None, LiveOptions(player="dashjs"), {}, "needs --player"),
        (ControlSettings(), LiveOptions(), {"viewers": 501}, "at most 500"),
        (ControlSettings(), LiveOptions(), {"knowledge": "measured"}, "can measure only real video"),
    ],
)
def test_what_cannot_be_played_is_refused_at_once(table, policy, options, changes, cause):
    with pytest.raises(SteadycastError, match=cause):
        asyncio.run(
            replay_live(scenario(table, [(1, 1e6)], **changes), {"shaka": policy}, options, Watcher())
        )
