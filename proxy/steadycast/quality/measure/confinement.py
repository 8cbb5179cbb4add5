"""Runs ffmpeg at the lowest priority, with limits on time and memory, and says what it cost."""

import contextlib
import math
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from steadycast.errors import SteadycastError
from steadycast.text import printable

# A shell sets the limits, because Python's own hook for that would fork the whole proxy and stall it.
# The CPU limit also ends an ffmpeg that `kill -9` of the proxy left behind.
_LIMITED = 'ulimit -c 0; ulimit -t "$1"; ulimit -d "$2" 2>/dev/null; shift 2; exec "$@"'
_MESSAGE_BYTES = 2000
# Huge pages: a short run otherwise spends a tenth of its time on first touching its frame buffers.
_ENVIRONMENT = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}


class Cause(StrEnum):
    """Why a segment could not be measured."""

    FETCH = "fetch"
    DECODE = "decode"
    TIMEOUT = "timeout"
    MEMORY = "memory"
    OTHER = "other"


class MeasureError(SteadycastError):
    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True, slots=True)
class Limits:
    timeout_s: float = 3600.0
    memory_mb: int = 8192
    low_priority: bool = False


class Runner:
    """Runs one process at a time and blocks meanwhile. `stop` may be called from another thread."""

    def __init__(self, program: str, limits: Limits | None = None) -> None:
        self.cpu_s = 0.0  # of every process so far, failed ones too
        self._program = os.path.abspath(shutil.which(program) or program)
        self._limits = limits or Limits()
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped = False
        self._prefix: list[str] | None = None

    def run(self, arguments: Sequence[str], folder: Path) -> None:
        """Runs in `folder`, so that filters can name plain files there and no path needs escaping."""
        if self._prefix is None:
            self._prefix = _prefix(self._limits)
        with tempfile.TemporaryFile(dir=folder) as log:
            with self._lock:
                if self._stopped:
                    raise MeasureError(Cause.OTHER, "measuring was stopped")
                try:
                    process = self._process = subprocess.Popen(
                        [*self._prefix, self._program, *arguments],
                        cwd=folder,
                        env={**_ENVIRONMENT, **os.environ},
                        stdin=subprocess.DEVNULL,
                        stdout=subprocess.DEVNULL,
                        stderr=log,
                    )
                except OSError as error:
                    raise MeasureError(Cause.OTHER, f"cannot start ffmpeg: {error.strerror}") from error
            started_s = time.monotonic()
            timer = threading.Timer(self._limits.timeout_s, self._kill)
            timer.daemon = True
            timer.start()
            try:
                self._wait(process, started_s)
            finally:
                timer.cancel()
                self._kill()
                process.wait()
            if process.returncode != 0:
                log.seek(0)
                raise self._failure(process.returncode, log.read(_MESSAGE_BYTES), started_s)

    def stop(self) -> None:
        """Kills the running process, and refuses later ones."""
        with self._lock:
            self._stopped = True
        self._kill()

    def _kill(self) -> None:
        # Not Popen.kill, which may reap the process and so lose its CPU time.
        with self._lock, contextlib.suppress(OSError):
            if self._process is not None and self._process.returncode is None:
                os.kill(self._process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))

    def _wait(self, process: subprocess.Popen[bytes], started_s: float) -> None:
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            self.cpu_s += usage.ru_utime + usage.ru_stime
        else:
            process.wait()
            self.cpu_s += time.monotonic() - started_s

    def _failure(self, status: int, log: bytes, started_s: float) -> MeasureError:
        if time.monotonic() - started_s >= self._limits.timeout_s:
            return MeasureError(Cause.TIMEOUT, f"ffmpeg took over the limit of {self._limits.timeout_s:g} s")
        text = log.decode(errors="replace")
        if any(sign in text.lower() for sign in ("allocat", "out of memory", "temporarily unavailable")):
            return MeasureError(Cause.MEMORY, f"ffmpeg needs over the limit of {self._limits.memory_mb} MB")
        first_line = next(iter(text.strip().splitlines()), f"exit status {status}")
        reason = printable(first_line.split("] ")[-1])
        return MeasureError(Cause.DECODE, f"ffmpeg cannot decode it ({reason})")


def _prefix(limits: Limits) -> list[str]:
    if os.name != "posix":
        return []
    prefix = []
    if limits.low_priority and (chrt := shutil.which("chrt")) and _may_run([chrt, "--idle", "0", "true"]):
        prefix += [chrt, "--idle", "0"]  # yields the core at once to anything that wakes, which nice does not
    if limits.low_priority and (nice := shutil.which("nice")):
        prefix += [nice, "-n", "19"]
    cpu_s = math.ceil(limits.timeout_s) + 1
    return [*prefix, "/bin/sh", "-c", _LIMITED, "sh", str(cpu_s), str(limits.memory_mb * 1000)]


def _may_run(command: list[str]) -> bool:
    """Some sandboxes forbid a change of scheduling class."""
    try:
        return subprocess.run(command, capture_output=True, check=False, timeout=10).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False
