import socket
import subprocess
import sys
import time

import pytest

from steadycast import __version__
from steadycast.testbed.proxy_process import run_proxy
from tests.server.rig import client_session, origin_server, segment_urls


def steadycast(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "steadycast", *arguments], capture_output=True, text=True, timeout=90
    )


def test_version_and_help():
    assert steadycast("--version").stdout == f"steadycast {__version__}\n"
    listed = steadycast("--help").stdout
    assert all(name in listed for name in ("serve", "demo", "replay", "trace", "profile", "inspect"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "origin is not set: give --origin URL"),
        ("--origin http://a.invalid/x.mpd", "--origin: origin: must be a server or a folder"),
        ("--origin http://a.invalid --config nowhere.toml", "nowhere.toml: No such file"),
        (
            "--origin http://a.invalid --set tls.certificate=nowhere.pem",
            "tls.certificate: cannot use nowhere.pem",
        ),
        ("--origin http://a.invalid --decision-log no/where", "decision_log: cannot write no/where"),
        (
            "--origin http://a.invalid --listen TAKEN",
            "listen: cannot listen on TAKEN: Address already in use",
        ),
    ],
)
def test_a_mistake_is_one_line_and_status_2(arguments, message):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        result = steadycast(
            "serve", "--set", "measure.store_mb=0", *arguments.replace("TAKEN", address).split()
        )
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message.replace("TAKEN", address) in result.stderr


async def test_a_trace_shapes_the_link_and_the_rungs_follow_it(tmp_path):
    trace = tmp_path / "slow.csv"
    trace.write_text("time_s,throughput_kbps\n0,200\n100,200\n")
    async with (
        origin_server() as origin,
        run_proxy(
            origin.url, {"measure.store_mb": 0, "measure.enabled": False}, arguments=["--trace", str(trace)]
        ) as proxy,
        client_session() as client,
    ):
        while "serving" not in proxy.log():
            await proxy.wait_until_healthy()
        url = segment_urls(await (await client.get(proxy.url + "/manifest.mpd")).text())
        assert url(1).startswith(proxy.url)
        began_s, size_bytes = time.monotonic(), 0
        for number in (1, 2, 3):
            response = await client.get(url(number))
            size_bytes += len(await response.read())
        assert 8 * size_bytes / (time.monotonic() - began_s) < 220_000
        assert response.headers["Steadycast-Representation"] == "0"
