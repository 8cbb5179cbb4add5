import json
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from steadycast.cli import replay, trace
from steadycast.errors import SteadycastError

SHORT = ("--runs", "2", "--viewers", "2", "--duration", "40")


def run(module, *arguments):
    app = typer.Typer()
    app.command()(module.command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_replay_prints_only_json_and_takes_a_policy_from_the_current_folder(tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Top:\n    def choose(self, request): return 8\n    def delivered(self, download): pass\n"
    )
    (tmp_path / "link.csv").write_text("time_s,Mbps\n0,50\n")
    arguments = ["--traces", "link.csv", "--policy", "avr,mine:Top", "--json", "--csv", "out.csv", *SHORT]
    done = subprocess.run(
        [sys.executable, "-m", "steadycast", "replay", *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    printed = json.loads(done.stdout)
    assert {"qoe", "quality_mean", "quality_std", "stall_percent", "worst_viewer_qoe"} < set(
        printed["policies"]["avr"]
    )
    assert printed["policies"]["mine:Top"]["bitrate_kbps"] == pytest.approx(4300)
    assert set(printed["differences"]["mine:Top"]["qoe"]) == {"mean", "low", "high"}
    assert "Mbit/s" in done.stderr
    assert (tmp_path / "out.csv").read_text().startswith("policy,run,viewer,")


def test_replay_needs_no_data():
    table = run(replay, *SHORT, "--jobs", 1)
    assert "robustmpc-vmaf" in table and "95% intervals" in table


def test_a_setting_reaches_the_controller():
    def bitrate(*more):
        printed = run(replay, *SHORT, "--jobs", 1, "--policy", "avr", "--json", *more)
        return json.loads(printed)["policies"]["avr"]["bitrate_kbps"]

    assert bitrate("--set", "reserved_share=0.7") < 0.7 * bitrate()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policy", "avr,best"], "unknown policy 'best'"),
        (["--policy", "no_such_module:X"], "cannot load"),
        (["--policy", "dashjs"], "needs --live"),
        (["--player", "shaka"], "need --live"),
        (["--viewers", "0"], "viewers must be from 1"),
        (["--scale", "nan"], "scale must be"),
        (["--buffer", "2"], "cannot hold the 4 s segments"),
        (["--set", "beta=-1"], "--set beta: Input should be greater"),
        (["--set", "gamma=1"], "with a key from fairness"),
        (["--html", "/no/such/folder/r.html"], "cannot write it"),
        (["--videos", "/no/such/title"], "cannot read it"),
    ],
)
def test_replay_refuses_bad_options_with_their_cause(arguments, message):
    with pytest.raises(SteadycastError, match=message):
        run(replay, *arguments)


def test_trace_says_what_was_read(tmp_path):
    (tmp_path / "t").write_text("0 9\n1 4\n4 0\n")
    printed = json.loads(run(trace, tmp_path / "t", "--json"))
    assert (printed["format"], printed["duration_s"], printed["mean_kbps"]) == ("pensieve", 4, 1000)
    assert "column 2 is kbit/s" in run(trace, tmp_path / "t", "--unit", "kbps")
