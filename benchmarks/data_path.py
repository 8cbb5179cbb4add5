"""Requests a second through the proxy and through nginx, by wrk, turn about in one run.

Every request to the proxy is a steered one: it names a viewer, carries CMCD, is decided by the controller,
is rewritten or found rewritten, and is measured. /metrics is scraped during each turn.
"""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import bench_servers as servers
from benchmarks.noise_title import make_files

CASES = (
    # name, folder at the origin, segment size, whether CMCD goes in headers, target
    ("Switched 1 MB from cache", "large", 1_000_000, False, 1.0),
    ("Switched 100 KB from cache", "small", 100_000, False, 0.35),
    ("The same, with CMCD in headers", "small", 100_000, True, 0.35),
    ("Switched 1 MB, uncached", "uncached/large", 1_000_000, False, 0.45),
)
VIEWERS, SEGMENTS, CONNECTIONS = 100, 20, 32
TURNS, TURN_S = 3, 3

_SCRIPT = """
local requests, at = {}, 0
init = function()
  for line in io.lines("%s") do
    local path, cmcd = line:match("(%%S+) ?(.*)")
    requests[#requests + 1] = wrk.format("GET", path, cmcd ~= "" and {["CMCD-Request"] = cmcd} or {})
  end
end
request = function() at = at %% #requests + 1; return requests[at] end
"""


def load(server, folder, paths, seconds, in_headers=False):
    """Requests a second, mean body size, and the server's CPU seconds a request."""
    numbered = [(path, number) for number in range(1, SEGMENTS + 1) for path in paths]
    form = "{} bl={},mtp=90000" if in_headers else "{}?CMCD=bl%3D{}%2Cmtp%3D90000"
    # Each request reports another buffer, as a real player's do.
    lines = [form.format(path.format(number), 20000 + at) for at, (path, number) in enumerate(numbered)]
    (folder / "paths").write_text("\n".join(lines))
    (folder / "script.lua").write_text(_SCRIPT % (folder / "paths"))
    command = [
        servers.program("wrk"),
        "-t1",
        f"-c{CONNECTIONS}",
        f"-d{seconds}s",
        "-s",
        folder / "script.lua",
    ]
    cpu_s = server.cpu_s()
    with subprocess.Popen(
        [*command, server.url],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=servers.on_core(servers.CLIENT_CORE),
    ) as wrk:
        if server.admin_port:
            time.sleep(seconds / 2)
            server.metrics()
        report = wrk.communicate()[0]
    if "Non-2xx" in report or "Socket errors" in report:
        sys.exit(f"some requests failed:\n{report}")
    count, size, unit = re.search(r"(\d+) requests in \S+ ([\d.]+)([KMG])B read", report).groups()
    size_bytes = float(size) * 1024 ** " KMG".index(unit) / int(count)
    return (
        float(re.search(r"Requests/sec:\s*([\d.]+)", report)[1]),
        size_bytes,
        (server.cpu_s() - cpu_s) / int(count),
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, size in (("large", 1_000_000), ("small", 100_000)):
            # Rungs of nearly one size, so that the choice does not change the work.
            servers.write_title(folder, title, make_files((size, size + 50, size + 100), SEGMENTS))
        with (
            servers.origin(folder) as origin,
            servers.nginx_proxy(folder, origin) as nginx,
            servers.steadycast(origin) as proxy,
        ):
            print("| Case | nginx /s | Steadycast /s | Ratio | Target | CPU µs a request: nginx, ours |")
            print("|---|---|---|---|---|---|")
            for case, title, size, in_headers, target in CASES:
                mpds = [servers.fetch(f"{proxy.url}/{title}/manifest.mpd") for _ in range(VIEWERS)]
                sides = (nginx, [f"/{title}/seg-2-{{}}.m4s"]), (proxy, list(map(servers.segment_path, mpds)))
                for server, paths in sides:
                    load(server, folder, paths, 1)
                turns = [
                    [load(server, folder, paths, TURN_S, in_headers) for server, paths in sides]
                    for _ in range(TURNS)
                ]
                assert all(abs(side[1] / size - 1) < 0.03 for turn in turns for side in turn), turns
                theirs, ours = (
                    [statistics.median(one) for one in zip(*side, strict=True)]
                    for side in zip(*turns, strict=True)
                )
                print(
                    f"| {case} | {theirs[0]:,.0f} | {ours[0]:,.0f} | {ours[0] / theirs[0]:.2f} | {target} "
                    f"| {theirs[2] * 1e6:.0f}, {ours[2] * 1e6:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
