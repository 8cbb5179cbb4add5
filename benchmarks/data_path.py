"""Requests a second, and CPU time a request, through the proxy and through nginx, turn about in one run.

`python -m benchmarks.data_path [WORD...]` runs the cases whose names hold one of the words. Every request to
the proxy is a steered one: it names a viewer, carries CMCD, is decided by the controller, is rewritten or
found rewritten, and is measured. /metrics is scraped during each turn.
"""

import contextlib
import statistics
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from benchmarks import bench_servers as servers
from benchmarks.load_clients import CONNECTIONS, discarding, wrk
from benchmarks.noise_title import make_files

SIZES_BYTES = {"large": 1_000_000, "small": 100_000}
VIEWERS, SEGMENTS = 100, 20
TURNS, TURN_S = 5, 2


class Case(NamedTuple):
    name: str
    title: str
    client: object = wrk
    cached: bool = True
    tls: bool = False
    cmcd_in_headers: bool = False


CASES = (
    Case("Cached 1 MB", "large"),
    Case("Cached 1 MB, to a client that discards", "large", discarding),
    Case("Cached 100 KB", "small"),
    Case("Cached 100 KB, CMCD in headers", "small", cmcd_in_headers=True),
    Case("Uncached 1 MB", "large", cached=False),
    Case("Cached 1 MB over TLS", "large", tls=True),
)


def requests(paths, in_headers):
    """Targets, each with a CMCD header's value or none. Each reports another buffer, as a player's do."""
    targets = [path.format(number) for number in range(1, SEGMENTS + 1) for path in paths]
    if in_headers:
        return [(target, f"bl={20000 + at},mtp=90000") for at, target in enumerate(targets)]
    return [(f"{target}?CMCD=bl%3D{20000 + at}%2Cmtp%3D90000", "") for at, target in enumerate(targets)]


def turn(case, server, paths, seconds):
    """Requests a second, and the server's CPU seconds a request."""
    scrape = threading.Timer(seconds / 2, server.metrics if server.admin_port else lambda: None)
    asked, cpu_s = requests(paths, case.cmcd_in_headers), server.cpu_s()
    scrape.start()
    count, taken_s, size_bytes = case.client(server, asked, seconds)
    scrape.join()
    if not count <= size_bytes / SIZES_BYTES[case.title] < 1.03 * (count + CONNECTIONS):
        sys.exit(f"{case.name}: the answers had {size_bytes / count:,.0f} bytes each")
    return count / taken_s, (server.cpu_s() - cpu_s) / count


def compare(case, folder, origin):
    """Each turn's figures, for nginx and for the proxy."""
    place = case.title if case.cached else f"uncached/{case.title}"
    with contextlib.ExitStack() as stack:
        certificate = servers.certificate(folder) if case.tls else None
        nginx = stack.enter_context(servers.nginx_proxy(folder, origin, certificate))
        proxy = stack.enter_context(servers.steadycast(origin, certificate=certificate))
        if case.tls and nginx.cipher() != proxy.cipher():
            sys.exit(f"nginx chose {nginx.cipher()}, and the proxy {proxy.cipher()}")
        mpds = [servers.fetch(f"{proxy.url}/{place}/manifest.mpd") for _ in range(VIEWERS)]
        ours = list(map(servers.segment_path, mpds))
        sides = (nginx, [f"/{place}/seg-2-{{}}.m4s"] * VIEWERS), (proxy, ours)
        return [[turn(case, *side, TURN_S) for side in sides] for _ in range(1 + TURNS)][1:]


def row(case, turns):
    """Ratios are taken within a turn, since the machine's speed drifts."""
    cells = [case.name]
    for figure, scale in enumerate((1, 1e6)):
        pairs = [(theirs[figure] * scale, ours[figure] * scale) for theirs, ours in turns]
        ratios = sorted(ours / theirs for theirs, ours in pairs)
        cells.append(", ".join(f"{statistics.median(side):,.0f}" for side in zip(*pairs, strict=True)))
        cells.append(f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})")
    cores = (statistics.median(rate * cpu_s for rate, cpu_s in side) for side in zip(*turns, strict=True))
    return "| " + " | ".join([*cells, ", ".join(f"{one:.2f}" for one in cores)]) + " |"


def main():
    words = sys.argv[1:] or [""]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, size in SIZES_BYTES.items():
            # Rungs of nearly one size, so that the choice does not change the work.
            servers.write_title(folder, title, make_files((size, size + 50, size + 100), SEGMENTS))
        print("| Case | Requests a second: nginx, ours | Ratio | CPU µs a request | Ratio | Core used |")
        print("|---|---|---|---|---|---|")
        with servers.origin(folder) as origin:
            for case in CASES:
                if any(word in case.name for word in words):
                    print(row(case, compare(case, folder, origin)), flush=True)


if __name__ == "__main__":
    main()
