"""The unit, as far as that goes without a running systemd."""

import functools
import re
import subprocess
import sys
from pathlib import Path

import pytest

from steadycast.server.process.config import load_settings
from tests import needs

UNIT = (needs.ROOT / "deploy/systemd/steadycast.service").read_text()
SETTINGS = needs.ROOT / "deploy/systemd/steadycast.toml"
CHILDREN = """
import asyncio, uvloop
from pathlib import Path
from steadycast.quality.measure.confinement import Limits, Runner
from steadycast.quality.measure.ffmpeg import find_ffmpeg

scoring = "testsrc2=s=64x64:d=0.1,split[a][b];[a][b]libvmaf"
runner = Runner(find_ffmpeg(filters=["libvmaf"]).path, Limits(low_priority=True))
runner.run(["-filter_complex", scoring, "-f", "null", "-"], Path())

async def start_as_workers_are():
    await (await asyncio.create_subprocess_exec("true", pass_fds=[2])).wait()

uvloop.run(start_as_workers_are())
"""


def values(key):
    return re.findall(rf"^{key}=(.*)", UNIT, re.MULTILINE)


def analyze(*arguments):
    done = subprocess.run([needs.program("systemd-analyze"), *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def installed(text, folder):
    path = folder / "steadycast.service"
    path.write_text(text.replace("/opt/steadycast/bin", str(Path(sys.executable).parent)))
    return path


def complaints(text, folder):
    """It only warns of a line that it cannot read, so its output counts too."""
    status, output = analyze("verify", installed(text, folder))
    return [line for line in output.splitlines() if status or "steadycast" in line]


def test_systemd_accepts_the_unit_and_finds_it_little_exposed(tmp_path):
    assert complaints(UNIT, tmp_path) == []
    status, report = analyze("security", "--offline=yes", "--threshold=20", installed(UNIT, tmp_path))
    assert status == 0, report


@pytest.mark.parametrize(
    "slip", [("ProtectHome=", "ProtectHouse="), ("=notify", "=tell"), ("Start=/opt", "Start=/not")]
)
def test_systemd_would_notice_a_slip(slip, tmp_path):
    assert complaints(UNIT.replace(*slip), tmp_path)


def test_the_settings_fit_the_unit():
    settings = load_settings(SETTINGS, {}, {})
    assert settings.measure.store_folder == Path("/var/lib", *values("StateDirectory"))
    assert settings.limits.drain_s < float(*values("TimeoutStopSec"))
    # A browser opens up to six connections.
    assert 6 * settings.limits.viewers + settings.limits.origin_connections < int(*values("LimitNOFILE"))


@functools.cache
def system_calls(name):
    if not name.startswith("@"):
        return {name}
    members = re.findall(r"^ +([@\w-]+)$", analyze("syscall-filter", name)[1], re.MULTILINE)
    return set().union(*map(system_calls, members))


def test_the_filter_allows_every_system_call_of_a_confined_ffmpeg_and_of_starting_a_worker(tmp_path):
    allowed = set()
    for line in values("SystemCallFilter"):
        named = set().union(*map(system_calls, line.removeprefix("~").split()))
        allowed = allowed - named if line.startswith("~") else allowed | named
    trace = [
        needs.program("strace"),
        "--follow-forks",
        "--summary-only",
        "--summary-columns=name",
        "-o",
        "calls",
    ]
    subprocess.run([*trace, sys.executable, "-c", CHILDREN], cwd=tmp_path, check=True)
    made = set(re.findall(r"^\w+", (tmp_path / "calls").read_text(), re.MULTILINE)) - {"syscall", "total"}
    assert {"sched_setscheduler", "setpriority", "prlimit64"} <= made
    assert made - allowed == set()
