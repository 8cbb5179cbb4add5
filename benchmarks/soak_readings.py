"""What the proxy's processes hold, read from /proc, and whether it stays flat."""

import contextlib
import os
import re
import stat
from pathlib import Path
from statistics import linear_regression, median
from typing import NamedTuple

LONG_S = 900  # a shorter run ends before the caches of manifests and the journal of the store level off


class Reading(NamedTuple):
    time_s: float
    memory_mb: float  # of all processes, ffmpeg too
    lasting_memory_mb: float  # of those that are never killed, since a new worker would hide a leak
    descriptors: int
    lasting_descriptors: int
    threads: int
    processes: int
    disk_mb: float
    files: int
    playing_mb: float  # apart from those two, since that folder keeps each title's manifest for a week
    playing_files: int
    series: int
    cpu_s: float  # of the lasting processes
    measured: float
    segments: int


# By how much each may grow after the warm-up: a share, a margin, and the margin in a short run.
ALLOWED = {
    "memory_mb": (0.05, 0, 60),
    "lasting_memory_mb": (0.03, 0, 35),
    "descriptors": (0.1, 10, 20),
    "lasting_descriptors": (0.1, 10, 15),
    "threads": (0.1, 4, 8),
    "processes": (0, 2, 2),
    "disk_mb": (0.05, 0.1, 1.5),
    "files": (0.05, 20, 260),  # workers make up to 256 empty lock files as they measure
    "series": (0.1, 0, 60),
}


class Growth(NamedTuple):
    early: float
    late: float
    allowed: float
    per_hour: float


def growth(readings, name):
    """Compares the first and last thirds of what follows the warm-up."""
    length_s = readings[-1].time_s
    warm = [one for one in readings if one.time_s >= min(length_s * 0.4, LONG_S * 2 / 3)]
    values, third = [getattr(one, name) for one in warm], max(len(warm) // 3, 1)
    level = min if name in ("disk_mb", "files") else median  # measuring's scratch files come and go
    early, (share, margin, short_margin) = level(values[:third]), ALLOWED[name]
    allowed = early * (1 + share) + (margin if length_s >= LONG_S else short_margin)
    slope = linear_regression([one.time_s for one in warm], values).slope
    return Growth(early, level(values[-third:]), allowed, 3600 * slope)


def children(pid):
    """Oldest first."""
    found = []
    for task in Path(f"/proc/{pid}/task").glob("*"):
        with contextlib.suppress(OSError):
            found += [(int(_stat(one)[19]), int(one)) for one in (task / "children").read_text().split()]
    return [one for _, one in sorted(found)]


def family(pid):
    return [pid, *(one for child in children(pid) for one in family(child))]


def is_alive(pid):
    try:
        return _stat(pid)[0] != "Z"
    except OSError:
        return False


def _stat(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


class Usage(NamedTuple):
    memory_mb: float
    descriptors: int
    threads: int
    cpu_s: float


def usage(pids):
    """Memory is what is not backed by a named file, with open files that have no name, such as a memfd."""
    memory_bytes = descriptors = threads = ticks = 0
    nameless = {}
    for pid in pids:
        with contextlib.suppress(OSError):  # it has just ended
            sizes = re.findall(r"(?:RssAnon|VmSwap):\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
            fields, links = _stat(pid), list(Path(f"/proc/{pid}/fd").iterdir())
            memory_bytes, descriptors = memory_bytes + 1024 * sum(map(int, sizes)), descriptors + len(links)
            threads, ticks = threads + int(fields[17]), ticks + int(fields[11]) + int(fields[12])
            for one in _stats(links):
                if stat.S_ISREG(one.st_mode) and not one.st_nlink:
                    nameless[one.st_dev, one.st_ino] = 512 * one.st_blocks
    memory_mb = (memory_bytes + sum(nameless.values())) / 1e6
    return Usage(memory_mb, descriptors, threads, ticks / os.sysconf("SC_CLK_TCK"))


def disk(folder):
    """Megabytes and files outside the `playing` folder, and then inside it."""
    paths = [Path(top, name) for top, folders, names in os.walk(folder) for name in folders + names]
    for is_inside in (False, True):
        found = list(_stats(path for path in paths if (path.parent.name == "playing") == is_inside))
        yield from (sum(one.st_size for one in found) / 1e6, len(found))


def _stats(paths):
    for path in paths:
        with contextlib.suppress(OSError):
            yield path.stat()
