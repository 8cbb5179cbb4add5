"""Clients that ask a server for segments as fast as it answers, from the clients' core.

Each takes a server, pairs of a target and a CMCD header's value, and seconds. It returns how many answers
came, in how many seconds, and their bytes.
"""

import contextlib
import itertools
import os
import re
import select
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import bench_servers as servers

CONNECTIONS = 32
HEAD = re.compile(rb"HTTP/1.1 200 .*?\r\nContent-Length: (\d+).*?\r\n\r\n", re.DOTALL)

_SCRIPT = """
local requests, at = {}, 0
init = function(arguments)
  for line in io.lines(arguments[1]) do
    local path, cmcd = line:match("(%S+) ?(.*)")
    requests[#requests + 1] = wrk.format("GET", path, cmcd ~= "" and {["CMCD-Request"] = cmcd} or {})
  end
end
request = function() at = at % #requests + 1; return requests[at] end
done = function(summary) print("totals", summary.requests, summary.duration, summary.bytes) end
"""


def wrk(server, asked, seconds):
    """It reads 8 KB at a time, and so fills its own core at about 10 Gbit/s."""
    with tempfile.TemporaryDirectory() as name:
        script, lines = Path(name, "script.lua"), Path(name, "requests")
        script.write_text(_SCRIPT)
        lines.write_text("\n".join(map(" ".join, asked)))
        options = "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-s", script
        report = subprocess.check_output(
            [servers.program("wrk"), *options, server.url, "--", lines],
            text=True,
            preexec_fn=servers.on_core(servers.CLIENT_CORE),
        )
    if "Non-2xx" in report or "Socket errors" in report:
        sys.exit(f"some requests failed:\n{report}")
    count, taken_us, size_bytes = map(float, report.partition("totals")[2].split())
    return count, taken_us / 1e6, size_bytes


def discarding(server, asked, seconds):
    """Has the kernel throw the bodies away, so that the server is the limit, as with far-off players."""
    os.sched_setaffinity(0, {servers.CLIENT_CORE})
    requests = itertools.cycle([f"GET {one} HTTP/1.1\r\nHost: bench\r\n\r\n".encode() for one, _ in asked])
    connections, left_bytes, scratch, count, size_bytes = {}, {}, bytearray(2**21), 0, 0
    with contextlib.ExitStack() as stack:
        poller, began_s = stack.enter_context(select.epoll()), time.monotonic()
        for _ in range(CONNECTIONS):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
            connections[connection.fileno()] = connection
            poller.register(connection, select.EPOLLIN)
            connection.sendall(next(requests))
        while (taken_s := time.monotonic() - began_s) < seconds:
            for descriptor, _ in poller.poll(0.1):
                connection = connections[descriptor]
                if descriptor not in left_bytes:
                    if not (head := HEAD.match(start := connection.recv(1024))):
                        sys.exit(f"a bad answer: {start[:300]!r}")
                    left_bytes[descriptor] = int(head[1]) - len(start) + head.end()
                    size_bytes += len(start)
                    continue
                size_bytes += (got_bytes := connection.recv_into(scratch, 0, socket.MSG_TRUNC))
                left_bytes[descriptor] -= got_bytes
                if not left_bytes[descriptor]:
                    del left_bytes[descriptor]
                    count += 1
                    connection.sendall(next(requests))
    return count, taken_s, size_bytes
