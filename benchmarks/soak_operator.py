"""The soak's operator: starts the proxy, reloads it, rotates its log, kills workers, and takes readings."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

import aiohttp

from benchmarks import soak_readings as readings
from benchmarks.bench_servers import program
from benchmarks.soak_origin import TIMEOUT_S
from benchmarks.soak_viewers import IDLE_S, PATIENCE_S, TOKEN
from steadycast.testbed.proxy_process import run_proxy

_WAIT_S = 30  # for a reload, or a new worker
_KEPT_S = 20  # an idle connection to the origin is kept for 15 s, and swept as often
# Loaded into every Python process of the proxy under `--plant leak`.
_LEAK = """
import os, tempfile, threading, time
def leak(kept=[]):
    while True:
        time.sleep(1)
        kept.append(os.urandom(4_000_000))
        for _ in range(3):
            os.write(tempfile.mkstemp()[0], bytes(50_000))
threading.Thread(target=leak, daemon=True).start()
"""


@contextlib.asynccontextmanager
async def operated(origin_url, folder, options):
    """All that the proxy writes, but for its logs, goes under `folder/state`."""
    state = folder / "state"
    (state / "tmp").mkdir(parents=True)
    settings = {
        "access_log.path": str(folder / "access.log"),
        "access_log.format": "json",
        "control.idle_s": IDLE_S,
        "limits.origin_timeout_s": TIMEOUT_S,
        "limits.send_timeout_s": PATIENCE_S,
        "measure.cpu_cores": options.measure_cores,
        "measure.low_priority": False,  # or a busy machine would measure nothing
        "measure.store_dir": str(state / "store"),
        "measure.store_mb": 0.1,  # full within the warm-up
        "trusted_proxies": ["127.0.0.1/32"],
    }
    environment = {"TMPDIR": str(state / "tmp"), "XDG_CACHE_HOME": str(state)}
    if options.plant == "leak":
        (folder / "sitecustomize.py").write_text(_LEAK)
        environment["PYTHONPATH"] = os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])
    if options.tls:
        settings |= {"tls.certificate": str(folder / "own.pem"), "tls.key": str(folder / "own.key")}
    _write_files(folder, 0, options.tls)
    arguments = ["--config", str(folder / "steadycast.toml")]
    arguments += ["--workers", str(options.workers)] * (options.workers > 1)
    async with run_proxy(origin_url, settings, arguments=arguments, environment=environment) as proxy:
        yield Operator(proxy, folder, options)


def _write_files(folder, turn, tls):
    """Every third settings file is bad. The cache is smaller than what is watched, so it always evicts."""
    lines = [f"cache.size_mb = {120 + turn % 2}", f"steer.save_data_height = {400 + turn}"]
    (folder / "steadycast.toml").write_text("\n".join(lines + ["no_such = 1"] * (turn % 3 == 2)))
    if tls:
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=soak"
        command = [program("openssl"), *request.split(), "-keyout", "own.key", "-out", "own.pem"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)


class Operator:
    def __init__(self, proxy, folder, options):
        self.proxy = proxy
        self.done = Counter()
        self._folder, self._options = folder, options
        self._counters = {}
        pid = proxy.process.pid
        self._lasting = [pid, *self._workers()[:-1]]

    def _workers(self):
        if self._options.workers == 1:
            return []
        return [one for one in readings.children(self.proxy.process.pid) if _is_worker(one)]

    async def reload(self, complain):
        """Rotates the access log too, and reads the old one."""
        turn = self.done["reloads"] = self.done["reloads"] + 1
        rotated = (self._folder / "access.log").rename(self._folder / "access.log.1")
        _write_files(self._folder, turn, self._options.tls)
        self.proxy.process.send_signal(signal.SIGHUP)
        wanted = {"failed": (turn + 1) // 3, "succeeded": turn - (turn + 1) // 3}

        async def counted():
            with contextlib.suppress(aiohttp.ClientError):
                return wanted.items() <= (await self.proxy.api("/api/status"))["reloads"].items()

        if not await _comes(counted):
            complain("operations", f"reload {turn} did not end as {wanted}")
        for line in rotated.read_text().splitlines():
            self.done["log lines"] += 1
            try:
                is_sound = json.loads(line)["version"] == 1 and TOKEN not in line
            except ValueError:
                is_sound = False
            if not is_sound:
                complain("operations", f"in the access log: {line}")
        rotated.unlink()

    async def kill_a_worker(self, theatre):
        """Always the youngest, so that the others show what builds up over the whole run."""
        victim = self._workers()[-1]
        theatre.killed_s = time.monotonic()
        os.kill(victim, signal.SIGKILL)
        self.done["kills"] += 1

        async def replaced():
            workers = self._workers()
            return victim not in workers and len(workers) == self._options.workers

        if not await _comes(replaced):
            theatre.complain("operations", f"worker {victim} was not replaced")

    async def reading(self, time_s, theatre):
        self.proxy.check_running()
        metrics = await self.proxy.metrics()
        counters = {
            (one.name, *sorted(one.labels.items())): one.value
            for one in metrics.samples
            if one.name.endswith(("_total", "_count", "_bucket"))
        }
        for key in [key for key, value in counters.items() if value < self._counters.get(key, 0) - 1e-6]:
            theatre.complain("operations", f"{key} fell from {self._counters[key]} to {counters[key]}")
        self._counters = counters
        for pid in [one for one in self._lasting if not readings.is_alive(one)]:
            theatre.complain("operations", f"process {pid} ended by itself")
            self._lasting.remove(pid)
        await self.proxy.api("/api/viewers"), await self.proxy.api("/api/titles")
        pids = readings.family(self.proxy.process.pid)
        whole, lasting = readings.usage(pids), readings.usage(self._lasting)
        return readings.Reading(
            *(time_s, whole.memory_mb, lasting.memory_mb, whole.descriptors, lasting.descriptors),
            *(lasting.threads, len(pids), *readings.disk(self._folder / "state"), len(metrics.samples)),
            *(lasting.cpu_s, metrics.total("steadycast_measured_segments_total"), theatre.counts["right"]),
        )

    async def has_no_connection_left(self, asked_s):
        """Once the viewers have gone. `asked_s` has, by port, the origin's connections and their last use."""

        def left():
            ports = _connected_ports(readings.family(self.proxy.process.pid))
            now_s = time.monotonic()  # measuring goes on, and may keep those that it uses
            idle = {port for port in ports if now_s - asked_s.get(port, now_s) > _KEPT_S}
            return idle | ports & {self.proxy.address.port}

        async def closed():
            return not left()

        if not (is_so := await _comes(closed, 2 * _KEPT_S)):
            print("Connections are still open from the ports", *left())
        return is_so

    async def stops_cleanly(self):
        """With status 0, and with no process or temporary file left."""
        pids = readings.family(self.proxy.process.pid)

        async def gone():
            return not any(map(readings.is_alive, pids))

        has_stopped = await self.proxy.stop() == 0 and await _comes(gone, 5)
        if left := sorted(one.name for one in (self._folder / "state/tmp").iterdir()):
            print(f"{len(left)} temporary files were left, such as", *left[:5])
        return has_stopped and not left


def _is_worker(pid):
    with contextlib.suppress(OSError):
        return b"steadycast" in Path(f"/proc/{pid}/cmdline").read_bytes()
    return False


def _connected_ports(pids):
    """The near ends of the processes' TCP sockets, less those that listen."""
    held = set()
    for link in (link for pid in pids for link in Path(f"/proc/{pid}/fd").glob("*")):
        with contextlib.suppress(OSError):
            held.add(os.readlink(link))
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return {int(row[1][-4:], 16) for row in rows if f"socket:[{row[9]}]" in held and row[3] != "0A"}


async def _comes(condition, within_s=_WAIT_S):
    until_s = time.monotonic() + within_s
    while not await condition():
        if time.monotonic() > until_s:
            return False
        await asyncio.sleep(0.25)
    return True
