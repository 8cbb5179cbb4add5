"""Warming, through the admin port and the command, with real ffmpeg."""

import asyncio
import contextlib
import os
import sys

import pytest
from aiohttp import web

from steadycast.quality.curves.curve import Source
from tests.quality.ladders import REAL_SEGMENTS, ffmpeg, real_title
from tests.server.hls_titles import playlists_for
from tests.server.rig import origin_server, rigged, until

TOKEN = "a long secret"


@contextlib.asynccontextmanager
async def with_real_title(tmp_path, measure=(), **settings):
    measuring = {"store_dir": tmp_path, "ffmpeg": ffmpeg().path, "low_priority": False, **dict(measure)}
    async with origin_server() as origin:
        origin.files = {path.name: path.read_bytes() for path in real_title().iterdir() if path.is_file()}
        async with rigged(origin=origin, measure=measuring, **settings) as rig:
            yield rig


async def command(rig, *arguments, token=""):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "steadycast", "warm", "--admin", str(rig.server.admin), *arguments),
        env={**os.environ, "STEADYCAST_ADMIN_TOKEN": token},
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    output, _ = await process.communicate()
    return process.returncode, output.decode()


async def warmed(rig, manifest="/manifest.mpd"):
    url = f"http://{rig.server.admin}/api/warm"
    report = await (await rig.client.post(url, json={"manifest": manifest})).json()
    async with asyncio.timeout(60):
        while report["state"] not in ("done", "failed"):
            await asyncio.sleep(0.05)
            report = await (await rig.client.get(f"{url}/{report['id']}")).json()
    return report


async def test_the_command_has_a_title_measured_before_its_first_viewer(tmp_path):
    async with with_real_title(tmp_path, admin_token=TOKEN) as rig:
        status, output = await command(rig, "/manifest.mpd")
        assert status == 2 and "set STEADYCAST_ADMIN_TOKEN" in output and not rig.origin.requests
        status, output = await command(rig, "/manifest.mpd?token=hidden", "--wait", token=TOKEN)
        assert status == 0 and output.endswith("/manifest.mpd: done, 4 of 4 segments measured\n")
        assert "hidden" not in output
        rig.proxy.library.sweep(float("inf"))
        await rig.join()
        (title,) = rig.proxy.library.titles.values()
        assert title.curves.segments_by_source()[Source.MEASURED] == REAL_SEGMENTS
        assert rig.proxy.catalog.stats.segments_measured == REAL_SEGMENTS
        status, output = await command(rig, "/absent.mpd", token=TOKEN)
        assert status == 1 and "404" in output


async def test_a_title_stays_open_while_it_is_warmed_and_a_missing_segment_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("steadycast.quality.background.scheduler._LONGEST_BACKOFF_S", 0.01)
    async with with_real_title(tmp_path) as rig:
        go_on = asyncio.Event()

        async def missing(request):
            await go_on.wait()
            return web.Response(status=404)

        rig.origin.scripts["seg-2-2.m4s"] = missing
        warming = asyncio.create_task(warmed(rig))
        await until(lambda: rig.origin.asked("seg-2-2.m4s"))
        (ladder,) = rig.proxy.library.ladders.values()
        ladder.used_s = 0.0
        await until(lambda: ladder.used_s)
        go_on.set()
        report = await warming
    (one,) = report["sets"]
    assert (report["state"], one["measured"]) == ("failed", 3) and "segment 1 was not" in one["reason"]


@pytest.mark.parametrize(
    ("measure", "words"),
    [({"enabled": False}, "measure.enabled"), ({"store_mb": 0}, "store_mb"), ({"ffmpeg": "/none"}, "ffmpeg")],
)
async def test_it_says_why_nothing_can_be_measured(tmp_path, measure, words):
    async with with_real_title(tmp_path, measure) as rig:
        report = await warmed(rig)
    assert report["state"] == "failed" and words in report["sets"][0]["reason"]


async def test_other_hosts_web_pages_and_bad_bodies_are_refused():
    async with rigged("/films") as rig, origin_server() as other:
        for status, arguments in (
            (400, {"json": {"manifest": f"{other.url}/manifest.mpd"}}),
            (400, {"json": {"manifest": "/../manifest.mpd"}}),
            (400, {"json": {"manifest": "/a\r\nb: c"}}),
            (400, {"json": ["/manifest.mpd"]}),
            (400, {"data": b"\xff{", "headers": {"Content-Type": "application/json"}}),
            (415, {"data": '{"manifest": "/manifest.mpd"}'}),
            (403, {"json": {"manifest": "/manifest.mpd"}, "headers": {"Origin": other.url}}),
        ):
            async with rig.client.post(f"http://{rig.server.admin}/api/warm", **arguments) as response:
                assert response.status == status and (await response.json())["error"]
        assert not other.requests and not rig.origin.requests


async def test_a_title_under_a_playlist_and_an_mpd_is_measured_once(tmp_path):
    async with with_real_title(tmp_path) as rig:
        rig.origin.files |= playlists_for(rig.origin.files["manifest.mpd"].decode())
        assert [(await warmed(rig, name))["state"] for name in ("/master.m3u8", "/manifest.mpd")] == [
            "done"
        ] * 2
        measured = [
            one.curves.segments_by_source()[Source.MEASURED] for one in rig.proxy.library.titles.values()
        ]
        assert (measured, rig.proxy.catalog.stats.segments_measured) == ([REAL_SEGMENTS] * 2, REAL_SEGMENTS)
