"""Thousands of viewers at 1.5 Mbit/s each on one core: stalls, time to first byte, memory and CPU.

`python -m benchmarks.many_viewers [VIEWERS...]`. Each viewer has a connection of its own, sends CMCD, and
keeps a short buffer full, so it stalls if a segment is more than four seconds late. nginx gets the same load.
The last row adds a new MPD of ten hours, with 108,000 timeline entries, every five seconds.
"""

import heapq
import http.client
import os
import resource
import select
import socket
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from benchmarks import bench_servers as servers
from benchmarks.load_clients import HEAD
from benchmarks.noise_title import SEGMENT_S, make_files
from benchmarks.parsing import document, period, timeline

SIZE_BYTES = round(1.5e6 * SEGMENT_S / 8)
SEGMENTS = 60
BUFFER_S = 6.0
ARRIVAL_S, SETTLE_S, MEASURED_S = 6.0, 2.0, 10.0
SCRAPE_EVERY_S = 5.0
LARGE_MPDS = 3
ROWS = (1000, False), (3000, False), (5000, False), (2000, True)  # viewers, and whether large MPDs come


@dataclass(slots=True)
class Viewer:
    path: str
    number: int
    connection: socket.socket | None = None
    asked_s: float = 0.0
    left_bytes: int | None = None
    empty_at_s: float | None = None  # when its buffer runs out


def watch(server, paths, large_mpds=False):
    """Returns stalls, the 99th percentile of time to first byte, and the server's load, memory and lag."""
    viewers = [Viewer(path, at % (SEGMENTS // 2)) for at, path in enumerate(paths)]
    began_s = time.monotonic()
    from_s, until_s = began_s + ARRIVAL_S + SETTLE_S, began_s + ARRIVAL_S + SETTLE_S + MEASURED_S
    due = [(began_s + ARRIVAL_S * at / len(viewers), at) for at in range(len(viewers))]
    poller, by_descriptor, scratch = select.epoll(), {}, bytearray(2**20)
    stalls, waits_s, cpu_s, scrapes, scraped_s = 0, [], None, [], began_s
    mpds = iter(range(LARGE_MPDS))
    while (now_s := time.monotonic()) < until_s:
        if cpu_s is None and now_s > from_s:
            cpu_s = server.cpu_s()
        if server.admin_port and now_s - scraped_s > SCRAPE_EVERY_S:
            scrapes.append(socket.create_connection(("127.0.0.1", server.admin_port)))
            scrapes[-1].sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            scraped_s = now_s
            if large_mpds and now_s > from_s:
                scrapes.append(socket.create_connection(("127.0.0.1", server.port)))
                scrapes[-1].sendall(b"GET /long/%d.mpd HTTP/1.0\r\n\r\n" % next(mpds))
        while due and due[0][0] <= now_s:
            at = heapq.heappop(due)[1]
            viewer = viewers[at]
            if viewer.connection is None:
                viewer.connection = socket.create_connection(("127.0.0.1", server.port))
                by_descriptor[viewer.connection.fileno()] = at
                poller.register(viewer.connection, select.EPOLLIN)
            viewer.number += 1
            buffer_ms = round(max((viewer.empty_at_s or now_s) - now_s, 0), 1) * 1000
            target = f"{viewer.path.format(viewer.number)}?CMCD=bl%3D{buffer_ms:.0f}"
            viewer.asked_s, viewer.left_bytes = time.monotonic(), None
            viewer.connection.sendall(f"GET {target} HTTP/1.1\r\nHost: bench\r\n\r\n".encode())
        for descriptor, _ in poller.poll(min(max(due[0][0] - time.monotonic(), 0), 0.05) if due else 0.05):
            viewer = viewers[at := by_descriptor[descriptor]]
            if viewer.left_bytes is None:
                start = viewer.connection.recv(1024)
                if not (head := HEAD.match(start)) or int(head[1]) < SIZE_BYTES:
                    sys.exit(f"a bad answer: {start[:300]!r}")
                if viewer.asked_s > from_s:
                    waits_s.append(time.monotonic() - viewer.asked_s)
                viewer.left_bytes = int(head[1]) - len(start) + head.end()
                continue
            # MSG_TRUNC throws the bytes away in the kernel, so that one core can play all the viewers.
            viewer.left_bytes -= viewer.connection.recv_into(scratch, 0, socket.MSG_TRUNC)
            if not viewer.left_bytes:
                now_s = time.monotonic()
                stalls += viewer.empty_at_s is not None and now_s > viewer.empty_at_s
                viewer.empty_at_s = max(viewer.empty_at_s or now_s, now_s) + SEGMENT_S
                heapq.heappush(due, (viewer.empty_at_s + SEGMENT_S - BUFFER_S, at))
    load, memory_bytes = (server.cpu_s() - cpu_s) / MEASURED_S, server.memory_bytes()
    stalls += sum((viewer.empty_at_s or 0) < until_s for viewer in viewers)
    lag_s = longest_lag_s(server) if server.admin_port else None
    for connection in (*scrapes, *(viewer.connection for viewer in viewers)):
        connection.close()
    return stalls, float(np.percentile(waits_s, 99)), load, memory_bytes, lag_s


def warm(server):
    for rung in range(3):
        for number in range(1, SEGMENTS + 1):
            connection = http.client.HTTPConnection("127.0.0.1", server.port)
            connection.request("GET", f"/title/seg-{rung}-{number}.m4s")
            connection.getresponse().read()
            connection.close()


def join(proxy, count):
    connection = http.client.HTTPConnection("127.0.0.1", proxy.port)
    for _ in range(count):
        connection.request("GET", "/title/manifest.mpd")
        yield servers.segment_path(connection.getresponse().read().decode())
    connection.close()


def longest_lag_s(proxy):
    """The smallest bucket of the proxy's own histogram that holds every tick."""
    families = text_string_to_metric_families(proxy.metrics())
    lag = next(family for family in families if "loop_lag" in family.name and family.type == "histogram")
    buckets = [(sample.value, -float(sample.labels["le"])) for sample in lag.samples if "le" in sample.labels]
    return -max(buckets)[1]


def main():
    os.sched_setaffinity(0, {servers.CLIENT_CORE})
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    print("| Viewers | Stalls | p99 first byte, ms | nginx | Cores | nginx | KB a viewer | Loop lag, ms |")
    print("|---|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = make_files((SIZE_BYTES, SIZE_BYTES + 50, SIZE_BYTES + 100), SEGMENTS)
        servers.write_title(folder, "title", files)
        long = document(period(own=lambda at: timeline(18_000, at + 1)))
        inits = {f"v{at}.mp4": files["init-0.mp4"] for at in range(6)}
        servers.write_title(folder, "long", inits | {f"{at}.mpd": long for at in range(LARGE_MPDS)})
        rows = [(int(word), False) for word in sys.argv[1:]] or ROWS
        with servers.origin(folder) as origin:
            for count, large_mpds in rows:
                with servers.nginx_proxy(folder, origin) as nginx:
                    warm(nginx)
                    theirs = watch(nginx, ["/title/seg-2-{}.m4s"] * count)
                with servers.steadycast(origin) as proxy:
                    warm(proxy)
                    list(join(proxy, 1))
                    before_bytes = proxy.memory_bytes()
                    paths = list(join(proxy, count))
                    stalls, wait_s, load, memory_bytes, lag_s = watch(proxy, paths, large_mpds)
                    each_kb = "" if large_mpds else f"{(memory_bytes - before_bytes) / count / 1e3:.1f}"
                    print(
                        f"| {count:,}{', large MPDs' * large_mpds} "
                        f"| {stalls} | {wait_s * 1e3:.1f} | {theirs[1] * 1e3:.1f} | {load:.3f} "
                        f"| {theirs[2]:.3f} | {each_kb} "
                        f"| ≤ {lag_s * 1e3:g} |",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
