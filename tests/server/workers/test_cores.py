import math
import os
import sys

import pytest

from steadycast.errors import SteadycastError
from steadycast.server.process.config import Given, load_settings
from steadycast.server.workers import cores
from tests.server.rig import settings_for


def count(**given):
    return cores.worker_count(settings_for("http://127.0.0.1:1", **given))


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2.5),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "300000 100000"}, 3),
        ("0::/a", {"a/cpu.max": "max 100000"}, math.inf),
        # A container without a namespace of its own sees its group at the top.
        (
            "4:cpu,cpuacct:/docker/1",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("nonsense", {"cpu.max": ""}, math.inf),
    ],
)
def test_the_quota_is_the_least_of_the_control_groups(tmp_path, groups, files, quota):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.cpu_quota(tmp_path) == quota


@pytest.mark.parametrize(
    ("allowed", "quota", "workers"), [(6, math.inf, 6), (6, 2.5, 2), (6, 0.5, 1), (200, 99, 64)]
)
def test_auto_keeps_within_the_affinity_and_the_quota(monkeypatch, allowed, quota, workers):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(allowed))
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    assert count(workers="auto") == workers
    assert count(workers="auto", groups={"by": "one"}) == count() == 1


def test_elsewhere_than_on_linux_there_is_one(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert count(workers="auto") == 1
    with pytest.raises(SteadycastError, match="needs Linux"):
        count(workers=2)


@pytest.mark.parametrize("value", ["0", "65", "-1", "many", "2.5", True, 2.5])
def test_a_bad_number_is_refused_in_one_line(value):
    flags = {"origin": Given("http://127.0.0.1:1", "--origin"), "workers": Given(value, "--workers")}
    with pytest.raises(SteadycastError, match=r"^--workers: workers: must be auto, or a whole number[^\n]*$"):
        load_settings(None, {}, flags)
