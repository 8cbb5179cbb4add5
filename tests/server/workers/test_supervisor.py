"""`steadycast serve --workers 2`, as an operator meets it."""

import asyncio
import json
import os
import signal
import socket
from pathlib import Path

import aiohttp
import pytest
from yarl import URL

from steadycast.errors import SteadycastError
from steadycast.server.workers.supervisor import Supervisor
from steadycast.testbed.proxy_process import run_proxy
from tests.quality.ladders import REAL_SEGMENTS, ffmpeg, real_title
from tests.server.cdn import top_urls
from tests.server.rig import client_session, origin_server, segment_urls, settings_for, title_files, until


def children(pid):
    return sorted(
        int(one) for path in Path(f"/proc/{pid}/task").glob("*/children") for one in path.read_text().split()
    )


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except OSError:
        return True


async def eventually(read, holds):
    async with asyncio.timeout(60):
        while not holds(found := await read()):
            await asyncio.sleep(0.1)
    return found


def counters(metrics):
    growing = ("_total", "_count", "_sum", "_bucket")
    return {
        (one.name, *one.labels.values()): one.value for one in metrics.samples if one.name.endswith(growing)
    }


@pytest.fixture
async def get():
    """Each request has a connection of its own."""
    async with client_session(connector=aiohttp.TCPConnector(force_close=True)) as client:

        async def fetch(url):
            async with client.get(URL(url, encoded=True), raise_for_status=True) as response:
                return await response.read()

        yield fetch


@pytest.fixture
def settings(tmp_path):
    return {"workers": 2, "measure.enabled": False, "measure.store_dir": str(tmp_path / "store")}


async def test_one_admin_port_covers_both_and_a_killed_worker_is_replaced(get, settings, tmp_path):
    config, decisions = tmp_path / "settings.toml", tmp_path / "decisions"
    config.write_text("[cache]\nsize_mb = 100")
    settings |= {"decision_log": str(decisions), "export_traces": str(tmp_path / "traces")}
    async with (
        origin_server() as origin,
        run_proxy(origin.url, settings, arguments=["--config", str(config)]) as proxy,
    ):
        urls = [segment_urls((await get(f"{proxy.url}/manifest.mpd?viewer=v{k}")).decode()) for k in range(8)]

        async def play(*numbers):
            for number in numbers:
                for url in urls:
                    await get(url(number))

        await play(1, 2, 3)
        before = await eventually(proxy.metrics, lambda now: now.total("steadycast_segments_total") == 24)
        listed = await eventually(lambda: proxy.api("/api/viewers"), lambda now: now["total"] == 8)
        assert [(one["label"], one["segments"]) for one in listed["viewers"]] == [
            (f"v{k}", 3) for k in range(8)
        ]
        page = await proxy.api("/api/viewers?offset=3&limit=2")
        assert [one["label"] for one in page["viewers"]] == ["v3", "v4"]
        groups = await eventually(
            lambda: proxy.api("/api/groups"), lambda now: now["groups"][0]["viewers"] == 8
        )
        assert groups["total"] == (await proxy.api("/api/titles"))["total"] == 1
        levels = "workers", "sessions", "titles", "cache_limit_bytes"
        assert [before.total(f"steadycast_{name}") for name in levels] == [2, 8, 1, 1e8]
        await until(lambda: len(list((tmp_path / "traces").iterdir())) == 2)  # both have viewers
        await until(lambda: decisions.read_text().count("\n") == 24)

        config.write_text("[cache]\nsize_mb = 50\n[steer]\ndefault = 'pass'")
        proxy.process.send_signal(signal.SIGHUP)
        await until(lambda: "reloaded" in proxy.log())
        victim, survivor = children(proxy.process.pid)
        os.kill(victim, signal.SIGKILL)
        await until(lambda: "was killed by signal 9" in proxy.log())
        during = await proxy.metrics()
        await play(4)
        await eventually(proxy.metrics, lambda now: now.total("steadycast_workers") == 2)
        await play(5, 6)
        after = await eventually(proxy.metrics, lambda now: now.total("steadycast_segments_total") == 48)
        for earlier, later in ((before, during), (during, after)):
            now = counters(later)
            assert [key for key, value in counters(earlier).items() if now[key] < value] == []
        assert (after.total("steadycast_sessions"), after.total("steadycast_replaced_workers_total")) == (
            8,
            1,
        )
        for _ in range(6):  # the new worker has the reloaded settings too
            assert b"/_steadycast/" not in await get(f"{proxy.url}/manifest.mpd")
        await until(lambda: decisions.read_text().count("\n") == 48)
        assert len({json.loads(line)["viewer"] for line in decisions.read_text().splitlines()}) == 8

        workers = children(proxy.process.pid)
        assert survivor in workers
        proxy.process.kill()
        await until(lambda: all(map(has_ended, workers)))
        assert "Traceback" not in proxy.log()


async def test_sigterm_closes_the_port_and_lets_responses_finish(get, settings):
    async with origin_server() as origin, run_proxy(origin.url, settings) as proxy:
        release = asyncio.Event()

        async def slow(request):
            await release.wait()
            return origin.plain(request)

        def refuses():
            with socket.socket() as probe:
                return probe.connect_ex(tuple(proxy.address)) != 0

        origin.scripts["*"] = slow
        names = [f"seg-2-{number}.m4s" for number in range(1, 5)]
        fetching = asyncio.gather(*(get(f"{proxy.url}/{name}") for name in names))
        await until(lambda: len(origin.requests) == len(names))
        workers = children(proxy.process.pid)
        proxy.process.terminate()
        await until(refuses)
        assert (await proxy.api("/api/status"))["draining"]
        release.set()
        assert await fetching == [title_files()[name] for name in names]
        await until(lambda: proxy.process.poll() is not None)
        assert proxy.process.returncode == 0
        assert all(map(has_ended, workers))
        assert "ERROR" not in proxy.log()


_FEEBLE = """
import pickle, socket, sys
line, ready = socket.socket(fileno=int(sys.argv[1])), pickle.dumps({ready!r})
line.sendall(len(ready).to_bytes(8) + ready)
line.recv(2**20)
"""


def feeble_supervisor(tmp_path, monkeypatch, ready):
    """Its one worker says `ready`, and ends."""
    (tmp_path / "feeble_worker.py").write_text(_FEEBLE.format(ready=ready))
    monkeypatch.syspath_prepend(tmp_path)
    return Supervisor(settings_for("http://127.0.0.1:1"), 1, "feeble_worker")


async def test_a_worker_that_keeps_ending_is_replaced_ever_more_slowly(tmp_path, monkeypatch, caplog):
    async with feeble_supervisor(tmp_path, monkeypatch, True).running([]):
        await until(lambda: len(caplog.messages) >= 4)
    assert [one.rpartition(" in ")[2] for one in caplog.messages] == ["0 s", "0.25 s", "0.5 s", "1 s"]


async def test_a_worker_that_cannot_start_stops_the_server_and_says_why(tmp_path, monkeypatch):
    with pytest.raises(SteadycastError, match="worker 1 could not start: no such file"):
        async with feeble_supervisor(tmp_path, monkeypatch, "no such file").running([]):
            pass


async def test_a_title_that_is_warmed_is_measured_once_and_both_workers_have_its_curves(get, settings):
    settings |= {"measure.enabled": True, "measure.low_priority": False}
    settings["measure.ffmpeg"] = str(ffmpeg().path)
    async with origin_server() as origin, run_proxy(origin.url, settings) as proxy:
        origin.files = {path.name: path.read_bytes() for path in real_title().iterdir() if path.is_file()}
        urls = [top_urls((await get(f"{proxy.url}/manifest.mpd")).decode()) for _ in range(8)]
        async with proxy.session.post(
            f"{proxy.admin_url}/api/warm", json={"manifest": "/manifest.mpd"}
        ) as call:
            assert call.status == 202
            path = f"/api/warm/{(await call.json())['id']}"
        warming = await eventually(lambda: proxy.api(path), lambda now: now["state"] in ("done", "failed"))
        assert warming["state"] == "done", f"{warming} {proxy.log()}"
        for url in urls:
            await get(url(1))
        listed = await eventually(lambda: proxy.api("/api/viewers"), lambda now: now["total"] == 8)
        assert {one["decision"]["source"] for one in listed["viewers"]} == {"measured"}
        assert (await proxy.metrics()).total("steadycast_measured_segments_total") == REAL_SEGMENTS
