"""How many workers the setting comes to on this machine."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from steadycast.errors import SteadycastError
from steadycast.server.settings import MOST_WORKERS, Settings


def worker_count(settings: Settings) -> int:
    if settings.workers == "auto":
        if sys.platform != "linux" or one_group(settings):
            return 1
        # Rounded down: workers that overrun a quota are all stopped until its next period.
        return max(int(min(len(os.sched_getaffinity(0)), cpu_quota(), MOST_WORKERS)), 1)
    if settings.workers > 1 and sys.platform != "linux":
        raise SteadycastError(
            "workers: more than 1 needs Linux; here, run several instances behind a balancer"
        )
    return settings.workers


def one_group(settings: Settings) -> bool:
    """Whether every viewer is decided together with every other, and so in one worker."""
    return settings.groups.by == "one" and settings.control.policy != "avr-solo"


def cpu_quota(root: Path = Path("/")) -> float:
    """In cores: the least of this process's control group and those above it."""
    quotas = [math.inf]
    for folder in _control_groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # no limit is `max`, or in version 1 it is -1
                quota_us, period_us = (
                    int(word) for one in names for word in (folder / one).read_text().split()
                )
                quotas += [quota_us / period_us] if quota_us > 0 < period_us else []
    return min(quotas)


def _control_groups(root: Path) -> Iterator[Path]:
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / one for one in (own, *own.parents))
