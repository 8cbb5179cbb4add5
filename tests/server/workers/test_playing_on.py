"""Viewers of playlists and of live MPDs play on, switched, in a worker that did not see them start."""

import asyncio
import os
import re
import signal
from html import unescape

import aiohttp
import pytest
from yarl import URL

from steadycast.control import Match
from steadycast.testbed.proxy_process import run_proxy
from tests.server.cdn import live
from tests.server.hls_titles import RUNGS, master, media, tagged, uris
from tests.server.rig import Reply, client_session, origin_server, segment_urls, until
from tests.server.workers.pair import paired
from tests.server.workers.test_supervisor import children, eventually

KINDS = ("ended.m3u8", "live.m3u8", "live.mpd")


def publish_until(origin, last):
    """All three kinds. The live playlists' window ends with that segment."""
    origin.files["live.mpd"] = live(origin.files["manifest.mpd"])
    for kind in ("ended", "live"):
        origin.files[f"{kind}.m3u8"] = re.sub(r"(\d\.m3u8)", rf"{kind}-\1", master()).encode()
    for rung in RUNGS:
        origin.files[f"ended-{rung}.m3u8"] = media(rung).encode()
        origin.files[f"live-{rung}.m3u8"] = media(rung, range(max(last - 2, 1), last + 1), tail=()).encode()


class Viewer:
    """It reloads a live manifest before each segment."""

    def __init__(self, get, url):
        self._get, self._url, self._live = get, url, "/live." in url
        self._listed = self._init = None

    async def play(self, number):
        if self._listed is None and ".m3u8" in self._url:
            self._url = uris(await self._get(self._url), self._url)[-1]
        if self._listed is None or self._live:
            self._listed = await self._get(self._url)
        if ".mpd" in self._url:
            self._url = unescape(re.search("<Location>(.*)</Location>", self._listed.text)[1])
            init, segment = map(segment_urls(self._listed.text), (0, number))
        else:
            [init] = tagged(self._listed, self._url, "MAP")
            [segment] = (url for url in uris(self._listed, self._url) if url.endswith(f"-{number}.m4s"))
        reply = await self._get(segment)
        assert (reply.status, "Steadycast-Representation" in reply.headers) == (200, True)
        self._init, before = (await self._get(init)).body, self._init
        assert b"avc3" in self._init and before in (None, self._init)


@pytest.mark.parametrize("kind", KINDS)
async def test_a_viewer_that_is_moved_plays_on_with_its_history(kind):
    async with paired() as pair:
        old, new = pair.workers
        viewer = Viewer(lambda url: pair.get(0, url), f"http://127.0.0.1:{old.port}/{kind}")
        for number, home in enumerate((old, old, new, new, new), 1):
            publish_until(pair.origin, number)
            await viewer.play(number)
            views = home.proxy.controller.viewers
            await until(lambda views=views, number=number: [one.segments for one in views(0)] == [number])
            if number == 2:
                await old.desk.bring_together([Match(one.id, 0, "host", 1, 0.9) for one in views(0)])
        assert (pair.viewers(), pair.moved("viewer")) == ([0, 1], 1)
        assert [+one.proxy.tally.fallbacks for one in pair.workers] == [{}, {}]


async def test_viewers_play_on_while_their_worker_is_dead_and_once_it_is_replaced(tmp_path):
    settings = {"workers": 2, "measure.enabled": False, "measure.store_dir": str(tmp_path)}
    async with (
        origin_server() as origin,
        run_proxy(origin.url, settings) as proxy,
        client_session(connector=aiohttp.TCPConnector(force_close=True)) as client,
    ):

        async def get(url):
            async with client.get(URL(url, encoded=True)) as got:
                return Reply(got.status, got.headers, await got.read())

        async def play(*numbers):
            for number in numbers:
                publish_until(origin, number)
                await asyncio.gather(*(viewer.play(number) for viewer in viewers))

        viewers = [Viewer(get, f"{proxy.url}/{kind}?viewer={k}") for kind in KINDS for k in range(4)]
        await play(1, 2)
        os.kill(children(proxy.process.pid)[0], signal.SIGKILL)
        await until(lambda: "was killed by signal 9" in proxy.log())
        await play(3)
        await eventually(proxy.metrics, lambda now: now.total("steadycast_workers") == 2)
        await play(4, 5)
        listed = await eventually(lambda: proxy.api("/api/viewers"), lambda now: now["total"] == len(viewers))
        assert min(one["segments"] for one in listed["viewers"]) <= 3  # some lost their history
        assert (await proxy.metrics()).total("steadycast_fallbacks_total") == 0
        assert "Traceback" not in proxy.log()
