"""Requests per CPU-second with one worker and with two, turn about in one run.

`python -m benchmarks.workers [WORD...]` runs the cases whose names hold one of the words. Every request is a
steered one for a cached segment, and /metrics is scraped during each turn. All of a server's processes are
counted, and share one core; the client has another. The exit status is 1 if a bound is missed.
"""

import contextlib
import http.client
import itertools
import os
import random
import selectors
import socket
import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks import bench_servers as servers
from benchmarks.load_clients import HEAD
from benchmarks.noise_title import make_files

SIZES_BYTES = {"large": 1_000_000, "small": 100_000}
VIEWERS, SEGMENTS = 128, 20
TURNS, SPELLS, SPELL_S = 5, 6, 0.2  # short spells, since the machine's speed drifts
MOST_RATIO = 1.15


class Case(NamedTuple):
    name: str
    title: str = "small"
    tls: bool = False
    # Each viewer's own, kept from its manifest on; a second of its own; a new one each time; or any.
    connection: str = "kept"


CASES = (
    Case("100 KB"),
    Case("1 MB", "large"),
    Case("100 KB over TLS", tls=True),
    Case("100 KB, a new connection each time", connection="new"),
    Case("100 KB, on connections that a balancer shares between viewers", connection="any"),
    Case("100 KB over TLS, half of it through tunnels", tls=True, connection="second"),
)


def cpu_s(pid):
    tasks = list(Path(f"/proc/{pid}/task").iterdir())
    children = (int(one) for task in tasks for one in (task / "children").read_text().split())
    return servers.Server(0, pid).cpu_s() + sum(map(cpu_s, children))


class Players:
    """Each asks again as soon as it has its answer, which keeps the server busy."""

    def __init__(self, case, server, stack):
        self._case, self._server, self._numbers = case, server, itertools.count()
        self._random, self._scratch = random.Random(0), bytearray(2**21)
        self._ready = stack.enter_context(selectors.DefaultSelector())
        stack.callback(lambda: [key.fileobj.close() for key in self._ready.get_map().values()])
        self._paths = []
        for _ in range(VIEWERS):
            connection = self._connect()
            self._ask(connection, f"/{case.title}/manifest.mpd")
            with http.client.HTTPResponse(connection) as response:
                response.begin()
                self._paths.append(servers.segment_path(response.read().decode()))
            self._ready.register(connection, selectors.EVENT_READ, self._paths[-1])
        if case.connection == "second":
            for key in self._random.sample(list(self._ready.get_map().values()), VIEWERS):
                self._reconnect(key)

    def _connect(self):
        connection = socket.create_connection(("127.0.0.1", self._server.port), 30)
        return servers._any_certificate().wrap_socket(connection) if self._case.tls else connection

    def _reconnect(self, key):
        self._ready.unregister(key.fileobj).fileobj.close()
        return self._ready.register(self._connect(), key.events, key.data)

    def _ask(self, connection, target):
        connection.sendall(f"GET {target} HTTP/1.1\r\nHost: bench\r\n\r\n".encode())

    def _ask_for_segment(self, key):
        key = self._reconnect(key) if self._case.connection == "new" else key
        path = self._random.choice(self._paths) if self._case.connection == "any" else key.data
        number = next(self._numbers)
        self._ask(
            key.fileobj, f"{path.format(1 + number // VIEWERS % SEGMENTS)}?CMCD=bl%3D{20000 + number % 999}"
        )

    def _read(self, connection):
        head = HEAD.match(start := connection.recv(1024))
        if not head or b"Steadycast-Representation" not in start:
            sys.exit(f"{self._case.name}: a bad answer: {start[:300]!r}")
        left_bytes, flags = int(head[1]) - len(start) + head.end(), 0 if self._case.tls else socket.MSG_TRUNC
        while left_bytes:
            left_bytes -= connection.recv_into(self._scratch, left_bytes, flags) or sys.exit(
                "an answer was cut"
            )

    def spell(self, scraped):
        """How many were answered, and in how many CPU seconds."""
        scrape = threading.Thread(target=self._server.metrics if scraped else None)
        before_s, until_s, count, asked = cpu_s(self._server.pid), time.monotonic() + SPELL_S, 0, VIEWERS
        scrape.start()
        for key in list(self._ready.get_map().values()):
            self._ask_for_segment(key)
        while count < asked:
            for key, _ in self._ready.select(30) or sys.exit("no answer came"):
                self._read(key.fileobj)
                count += 1
                if time.monotonic() < until_s:
                    self._ask_for_segment(key)
                    asked += 1
        scrape.join()
        return count, cpu_s(self._server.pid) - before_s


def turn(sides):
    """Each side's requests per CPU-second."""
    spells = [[side.spell(scraped=not at) for side in sides] for at in range(SPELLS)]
    return [
        sum(count for count, _ in own) / sum(used_s for _, used_s in own) for own in zip(*spells, strict=True)
    ]


def compare(case, folder, origin):
    """Each turn's figure with one worker and with two."""
    certificate = servers.certificate(folder) if case.tls else None
    with contextlib.ExitStack() as stack:
        started = [
            servers.steadycast(origin, f"workers={count}", certificate=certificate) for count in (1, 2)
        ]
        sides = [Players(case, stack.enter_context(one), stack) for one in started]
        return [turn(sides) for _ in range(1 + TURNS)][1:]


def main():
    words, missed = sys.argv[1:] or [""], []
    os.sched_setaffinity(0, {servers.CLIENT_CORE})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, size in SIZES_BYTES.items():
            servers.write_title(folder, title, make_files((size, size + 50, size + 100), SEGMENTS))
        print("| Case | Requests per CPU-second, one worker | Two | CPU a request, two over one |")
        print("|---|---|---|---|")
        with servers.origin(folder) as origin:
            for case in (one for one in CASES if any(word in one.name for word in words)):
                turns = compare(case, folder, origin)
                one, two = map(statistics.median, zip(*turns, strict=True))
                ratios = sorted(one / two for one, two in turns)
                ratio = statistics.median(ratios)
                spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
                print(f"| {case.name} | {one:,.0f} | {two:,.0f} | {ratio:.2f} ({spread}) |", flush=True)
                missed += [case.name] if case.connection == "kept" and ratio > MOST_RATIO else []
    if missed:
        sys.exit(f"two workers cost over {MOST_RATIO} times as much a request: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
