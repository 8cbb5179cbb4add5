"""What one viewer's URL, device or origin changes: caps, chosen treatments, encodings and restarts."""

import asyncio
import codecs

import pytest
from aiohttp import web

from steadycast.formats.dash.mpd import parse_mpd
from steadycast.testbed.origin import serve_app, serve_origin
from steadycast.testbed.proxy_process import run_proxy
from tests.players.native import new_ffmpeg
from tests.players.stage import proxied, staged
from tests.players.streams import make_stream
from tests.players.web import STRICT

pytestmark = pytest.mark.asyncio(loop_scope="module")


async def heights(stage, target, **headers):
    one = parse_mpd((await stage.get(target, **headers)).body, stage.url + target).sets[0]
    return [rung.height for rung in one.representations]


@pytest.mark.parametrize(
    ("name", "query", "allowed"),
    [
        ("number", "max_height=90", 3),
        ("sidx", "max_bitrate=250k", 2),
        ("number", "max_height=1080&max_bitrate=400000", 3),
        ("number", "max_height=10", 1),
    ],
)
async def test_a_capped_viewer_is_shown_and_sent_nothing_above_its_cap(studio, name, query, allowed):
    stream = make_stream(studio, name)
    async with staged(stream.mpd.parent) as stage:
        frames = await new_ffmpeg(f"{stage.url}/manifest.mpd?{query}")
        assert await heights(stage, f"/manifest.mpd?{query}") == [54, 72, 90][:allowed]
    assert set(stage.named.values()) == set(list(stream.frames)[:allowed])
    assert [frame.md5 for frame in frames] == [frame.md5 for frame in stream.pictures(stage.named.values())]


@pytest.mark.parametrize(
    ("query", "agent", "treatment", "shown"),
    [
        ("", "Lavf/59", "switch;cause=aligned", [108]),
        ("?steer=hint", "Lavf/59", "hint;cause=chosen", [54, 72, 90, 108]),
        ("?steer=observe", "Lavf/59", "observe;cause=chosen", [54, 72, 90, 108]),
        ("?steer=pass", "Lavf/59", "pass;cause=chosen", [54, 72, 90, 108]),
        ("?steer=hint&max_height=72", "Lavf/59", "hint;cause=chosen", [54, 72]),
        ("?steer=pass&max_height=72", "Lavf/59", "pass;cause=chosen", [54, 72]),
        ("", "VLC/3.0.24 LibVLC/3.0.24", "hint;cause=chosen", [54, 72, 90, 108]),
        ("?steer=switch", "VLC/3.0.24 LibVLC/3.0.24", "switch;cause=aligned", [54, 72, 90, 108]),
    ],
)
async def test_the_query_and_then_the_user_agent_pick_the_treatment(studio, query, agent, treatment, shown):
    target, headers = f"/manifest.mpd{query}", {"User-Agent": agent}
    async with staged(make_stream(studio, "number").mpd.parent) as stage:
        assert await stage.treatment(target, **headers) == treatment
        assert await heights(stage, target, **headers) == shown


async def test_an_operators_rule_holds_where_the_query_is_turned_off(studio):
    steer = {"allow_query": False, "rules": [{"user_agent": r"SmartTV/[12]\.", "treatment": "pass"}]}
    stream = make_stream(studio, "number")
    async with staged(stream.mpd.parent, steer=steer) as stage:
        old = await stage.get("/manifest.mpd?steer=switch", **{"User-Agent": "SmartTV/2.1"})
        assert old.body == stream.mpd.read_bytes()
        assert (
            await stage.treatment("/manifest.mpd?steer=pass", **{"User-Agent": "SmartTV/3.0"})
            == "switch;cause=aligned"
        )


async def test_no_query_switches_an_encrypted_set_that_is_kept_on_hint(studio):
    async with staged(make_stream(studio, "clearkey").mpd.parent, steer={"encrypted": "hint"}) as stage:
        assert await stage.treatment("/manifest.mpd?steer=switch") == "hint;cause=encrypted"


def declared(text, name):
    return text.replace('encoding="UTF-8"', f'encoding="{name}"')


@pytest.mark.parametrize(
    ("path", "kind", "encode"),
    [
        ("/manifest.mpd", "application/dash+xml", lambda text: codecs.BOM_UTF8 + text.encode()),
        ("/manifest.mpd", "text/html", lambda text: declared(text, "UTF-16").encode("utf-16")),
        ("/manifest.mpd", "text/xml", lambda text: declared(text, "utf-16").encode()),
        ("/play", "application/octet-stream", lambda text: declared(text, "ISO-8859-1").encode("latin-1")),
        ("/get.php?id=7", "text/plain", lambda text: b"\r\n" + text.replace("\n", "\r\n").encode()),
    ],
    ids=["bom", "utf-16", "mislabelled", "latin-1", "blank-line"],
)
async def test_an_mpd_is_switched_whatever_its_encoding_type_and_name(studio, path, kind, encode):
    stream = make_stream(studio, "clocks")
    title = "<ProgramInformation><Title>Grüße</Title></ProgramInformation>"
    body = encode(stream.mpd.read_text().replace("<Period>", f"{title}<Period>"))

    async def manifest(request):
        return web.Response(body=body, content_type=kind)

    app = web.Application()
    app.router.add_get(path.partition("?")[0], manifest)
    app.router.add_static("/", stream.mpd.parent)
    async with serve_app(app) as origin, proxied(origin.url) as stage:
        frames = await new_ffmpeg(stage.url + path)
        reply = await stage.get(path)
    assert (reply.headers["Content-Type"], title in reply.body.decode()) == ("application/dash+xml", True)
    assert len(set(stage.named.values())) == 4
    assert [frame.md5 for frame in frames] == [frame.md5 for frame in stream.pictures(stage.named.values())]


async def test_a_player_plays_on_with_its_urls_after_the_proxy_is_killed_and_restarted(browser, studio):
    stream, settings = make_stream(studio, "sidx"), {"measure.enabled": False, "measure.store_mb": 0}
    # Starting Python can take long on a busy machine, so the player is told to be patient.
    retries = {"maxAttempts": 1000, "baseDelay": 200, "backoffFactor": 1}
    config = {"streaming": STRICT["shaka"]["streaming"] | {"bufferingGoal": 2, "retryParameters": retries}}
    async with (
        serve_origin(stream.mpd.parent) as origin,
        run_proxy(origin.url, settings) as first,
        browser.load("shaka") as playing,
    ):
        pause = "video.onplaying = () => { video.pause(); video.onplaying = null; window.began = true }; 0"
        await playing.page.evaluate(pause)
        await playing.start(f"{first.url}/manifest.mpd", config, speed=4)
        await playing.page.wait_for_function("window.began", polling=100, timeout=90_000)
        first.process.kill()
        await asyncio.to_thread(first.process.wait)
        before = len((await playing.playback()).video)
        await playing.page.evaluate("void video.play()")
        async with run_proxy(origin.url, settings, listen=first.address) as second:
            playback = await playing.until_ended()
            assert "Traceback" not in second.log()
    assert (playback.errors, playback.ended) == ([], True)
    assert before < 8
    # A player may load a segment again after the outage.
    assert all(download.representation in stream.frames for download in playback.video)
    assert {round(download.media_start_s) for download in playback.video} == set(range(13))
    assert playback.total_frames >= 156
    assert playback.buffered == [pytest.approx((0, 13), abs=0.1)]
