import asyncio
import re

import pytest
from aiohttp import web

from benchmarks.noise_title import switched
from steadycast.formats.ts.stream import read_stream
from steadycast.testbed.hls_packaging import encrypt
from tests.formats.hls.playlists import text
from tests.server.hls_titles import (
    master,
    media,
    publish,
    publish_transport,
    sent_rung,
    tagged,
    transport,
    tune_in,
    uris,
)
from tests.server.rig import origin_server, rigged, until
from tests.server.titles.test_warming import warmed

FLAT, TRUE = [100_000, 100_001, 100_002], [100_000, 200_000, 300_000]
SECRET, IV = b"k" * 16, bytes(15) + b"\1"
KEY = '#EXT-X-KEY:METHOD=AES-128,URI="key",IV=0x1'


def live(last, lags=(0, 0, 0), **how):
    """`last` is by rung."""
    return lambda rung: media(rung, range(last[rung] - 4, last[rung] + 1), tail=(), lag=lags[rung], **how)


def publish_encrypted(origin, key=KEY):
    origin.files["key"] = SECRET
    publish_transport(origin, lambda rung, number: encrypt(transport(rung, number), SECRET, IV), head=[key])


async def test_segments_are_matched_by_time_whatever_their_numbers(rig):
    publish(rig.origin, lambda rung: media(rung, lag=100 * rung))
    rig.force(iter([0, 2, 1]).__next__)
    playing = await tune_in(rig)
    assert (playing.treatment, playing.bandwidths) == ("switch;cause=aligned", FLAT)
    assert b"avc3" in (await rig.get(tagged(playing.playlist, playing.url, "MAP")[0])).body
    for number, rung in ((1, 0), (2, 2), (3, 1)):
        reply = await rig.get(playing.segments[number - 1])
        assert (sent_rung(reply), reply.body) == (rung, switched(rig.origin.files, rung, number))
    assert len(rig.proxy.sessions) == 1


async def test_the_variant_that_is_asked_for_is_a_ceiling(rig):
    publish(rig.origin)
    rig.force(lambda: 2)
    assert sent_rung(await rig.get((await tune_in(rig, rung=1)).segments[0])) <= 1


async def test_a_playlist_is_known_by_its_content(rig):
    publish(rig.origin)
    body = b"\xef\xbb\xbf" + master().replace("\n", "\r\n").encode()
    rig.origin.answer("play", body=body, content_type="video/mp4")
    playing = await tune_in(rig, "/play")
    assert (playing.bandwidths, playing.top.headers["Content-Type"]) == (
        FLAT,
        "application/vnd.apple.mpegurl",
    )


@pytest.mark.parametrize("lags", [(0, 0, 0), (1, 0, 0), (500, 7, 0)])
async def test_live_variants_are_matched_by_their_media_when_one_is_ahead(rig, lags):
    publish(rig.origin, live((6, 7, 6), lags))
    rig.force(iter([0, 1, 0]).__next__)
    playing = await tune_in(rig)
    assert playing.bandwidths == FLAT
    for url, rung, number in zip(playing.segments[2:], (0, 1), (4, 5), strict=False):
        assert (await rig.get(url)).body == switched(rig.origin.files, rung, number)
    publish(rig.origin, live((9, 9, 9), lags))
    later = uris(await rig.get(playing.url), playing.url)
    assert later[0] == playing.segments[3]
    await asyncio.sleep(0.3)  # the other rungs' playlists are not read more often
    assert (await rig.get(later[3])).body == switched(rig.origin.files, 0, 8)


async def test_a_break_from_another_host_is_left_alone_and_the_ladder_is_shown_as_it_is(rig):
    ad = "#EXT-X-DISCONTINUITY", '#EXT-X-MAP:URI="http://ads.invalid/i"', "#EXTINF:2,", "http://ads.invalid/1"
    publish(rig.origin, lambda rung: media(rung, tail=(*ad, "#EXT-X-ENDLIST")))
    rig.force(lambda: 0)
    playing = await tune_in(rig)
    assert (playing.treatment, playing.bandwidths) == ("switch;cause=aligned, pass;cause=other_host", TRUE)
    assert playing.segments[-1] == "http://ads.invalid/1"
    assert sent_rung(await rig.get(playing.segments[0])) == 0


async def test_byte_ranges_are_offered_as_files(rig):
    files = rig.origin.files

    def ranged(rung):
        parts = [files[f"init-{rung}.mp4"], *(files[f"seg-{rung}-{number}.m4s"] for number in (1, 2, 3))]
        files[f"{rung}.mp4"], ends = b"".join(parts), [sum(map(len, parts[:at])) for at in range(1, 4)]
        listed = (
            f"#EXTINF:2,\n#EXT-X-BYTERANGE:{len(part)}@{at}\n{rung}.mp4"
            for part, at in zip(parts[1:], ends, strict=True)
        )
        return text(f'#EXT-X-MAP:BYTERANGE="{ends[0]}@0",URI="{rung}.mp4"', *listed, "#EXT-X-ENDLIST")

    publish(rig.origin, ranged)
    rig.force(lambda: 1)
    playing = await tune_in(rig)
    assert "BYTERANGE" not in playing.playlist.text
    assert b"avc3" in (await rig.get(tagged(playing.playlist, playing.url, "MAP")[0])).body
    assert (await rig.get(playing.segments[2])).body == switched(files, 1, 3)
    assert "BYTERANGE" in (await tune_in(rig, "/master.m3u8?steer=hint")).playlist.text


async def test_transport_streams_get_one_delay_and_a_resume_gets_the_same_bytes(rig):
    publish_transport(rig.origin, lambda rung, number: transport(rung, number, delay=3000 * rung))
    rig.force(iter([0, 2]).__next__)
    url = (await tune_in(rig)).segments[3]
    reply = await rig.get(url)
    video = read_stream(reply.body).video
    assert (sent_rung(reply), reply.headers["Content-Type"]) == (0, "video/mp2t")
    assert (video.first_pts, video.delay_ticks) == (4 * 180_000, 6000)
    assert (await rig.get(url, {"Range": "bytes=100-"})).body == reply.body[100:]


async def test_transport_streams_with_other_pids_get_hints(rig):
    publish_transport(rig.origin, lambda rung, number: transport(rung, number, pid=0x200 + rung))
    playing = await tune_in(rig)
    reply = await rig.get(playing.segments[0])
    assert (playing.treatment, playing.bandwidths) == ("hint;cause=container", TRUE)
    assert "CMSD-Dynamic" in reply.headers and reply.body == rig.origin.files["seg-2-1.ts"]


async def test_a_broken_transport_segment_gives_way_to_another_rung(rig):
    publish_transport(rig.origin)
    rig.origin.files["seg-1-5.ts"] = rig.origin.files["seg-1-5.ts"][:-7]
    rig.force(lambda: 1)
    assert (await rig.get((await tune_in(rig)).segments[4])).body == rig.origin.files["seg-0-5.ts"]
    assert rig.tally.fallbacks["rung_failed"] == 1


async def test_aes_128_is_swapped_as_it_is_and_its_key_is_for_those_whom_the_origin_allows(rig):
    async def guarded(request):
        return (
            web.Response(body=SECRET)
            if request.headers.get("Cookie") == "pass=1"
            else web.Response(status=403)
        )

    publish_encrypted(rig.origin)
    rig.origin.scripts["key"], paid = guarded, {"Cookie": "pass=1"}
    rig.force(lambda: 0)
    playing = await tune_in(rig, headers=paid)
    assert (await rig.get(playing.segments[2], paid)).body == rig.origin.files["seg-0-3.ts"]
    (key,) = tagged(playing.playlist, playing.url, "KEY")
    assert ((await rig.get(key, paid)).body, (await rig.get(key)).status) == (SECRET, 403)
    assert all(title.encrypted for title in rig.proxy.library.titles.values())


async def test_a_key_on_another_host_is_not_fetched(rig):
    async with origin_server() as other:
        publish_encrypted(rig.origin, KEY.replace('"key"', f'"{other.url}/key"'))
        playing = await tune_in(rig)
    assert (playing.treatment, other.requests) == ("hint;cause=key_elsewhere", [])
    assert tagged(playing.playlist, playing.url, "KEY") == [f"{other.url}/key"]


async def test_the_setting_keeps_encrypted_video_on_hint_and_its_key_unfetched():
    async with rigged(steer={"encrypted": "hint"}) as rig:
        publish_encrypted(rig.origin)
        assert (await tune_in(rig)).treatment == "hint;cause=encrypted"
        assert not rig.origin.asked("key")


async def test_a_dead_variant_or_a_broken_playlist_leaves_the_player_to_itself(rig):
    publish(rig.origin)
    del rig.origin.files["1.m3u8"]
    playing = await tune_in(rig)
    assert (playing.treatment, playing.top.text) == ("pass;cause=unreadable", master())
    assert (await rig.get(playing.segments[0])).body == rig.origin.files["seg-2-1.m4s"]
    rig.origin.files["bad.m3u8"] = broken = master("#EXT-X-STREAM-INF:", "x").encode()
    assert (await rig.get("/bad.m3u8")).body == broken
    assert rig.tally.fallbacks["bad_mpd"] == 1


async def test_alternate_audio_counts_as_load_and_imports_its_variables(rig):
    head = '#EXT-X-DEFINE:NAME="who",VALUE="0"', '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="a",URI="a.m3u8"'
    publish(rig.origin, top=master(*head))
    rig.origin.files["a.m3u8"] = text('#EXT-X-DEFINE:IMPORT="who"', "#EXTINF:2,", "seg-{$who}-1.m4s").encode()
    (url,) = tagged((await tune_in(rig)).top, "", "MEDIA")
    (segment,) = uris(await rig.get(url), url)
    assert re.search(r"/_steadycast/[^/]+/p/0/", segment)
    assert (await rig.get(segment)).body == rig.origin.files["seg-0-1.m4s"]


async def test_a_playlist_that_holds_one_viewers_token_is_not_used_for_another(rig):
    async def personal(request):
        if request.path.endswith(".m3u8") and "master" not in request.path:
            rung = int(request.path[1])
            return web.Response(text=media(rung).replace(".m4s", f".m4s?sig={request.cookies['u']}{rung}"))
        return rig.origin.plain(request)

    publish(rig.origin)
    rig.origin.scripts["*"] = personal
    rig.force(lambda: 0)
    for user in "ab":
        cookie = {"Cookie": f"u={user}"}
        await rig.get((await tune_in(rig, headers=cookie)).segments[0], cookie)
    assert [request.query["sig"] for request in rig.origin.asked("seg-0-1.m4s")] == ["a0", "b0"]


async def test_a_redirected_playlist_is_still_switched(rig):
    publish(rig.origin)
    rig.origin.files["moved.m3u8"] = rig.origin.files["2.m3u8"]
    rig.origin.answer("2.m3u8", status=302, headers={"Location": "/edge/moved.m3u8"})
    rig.force(lambda: 0)
    url = str(rig.url((await tune_in(rig)).playlist.headers["Location"]))
    assert sent_rung(await rig.get(uris(await rig.get(url), url)[1])) == 0


@pytest.mark.parametrize("kept", ["the shelf", "the origin"])
async def test_a_viewer_plays_on_after_a_restart(kept, tmp_path):
    def store(name):
        return {"enabled": False, "store_mb": 0, "store_dir": tmp_path / name}

    async with origin_server() as origin:
        publish(origin)
        async with rigged(origin=origin, measure=store("a")) as rig:
            path = (await tune_in(rig)).segments[4].removeprefix(rig.server.url)
        for name in [name for name in origin.files if name.endswith(".m3u8") and kept == "the shelf"]:
            origin.answer(name, status=403)
        async with rigged(origin=origin, measure=store("a" if kept == "the shelf" else "b")) as rig:
            rig.force(lambda: 1)
            assert (await rig.get(path)).body == switched(origin.files, 1, 5)


async def test_low_latency_blocks_at_the_origin_and_its_parts_count_as_segments(rig):
    def low(rung):
        parts = [f'#EXT-X-PART:DURATION=1,URI="seg-{rung}-{number}.m4s"' for number in (7, 8)]
        report = '#EXT-X-RENDITION-REPORT:URI="0.m3u8",LAST-MSN=7'
        return media(rung, range(2, 7), ["#EXT-X-PART-INF:PART-TARGET=1"], [*parts, report])

    async def blocking(request):
        await published.wait()
        return rig.origin.plain(request)

    publish(rig.origin, low)
    playing, published = await tune_in(rig), asyncio.Event()
    assert playing.treatment == "hint;cause=low_latency"
    assert tagged(playing.playlist, playing.url, "REPORT") == uris(playing.top, "")[:1]
    rig.origin.scripts["2.m3u8"] = blocking
    reload = asyncio.create_task(rig.get(f"{playing.url}?_HLS_msn=7&_HLS_part=1&_HLS_skip=YES"))
    await until(lambda: rig.origin.requests[-1].query_string == "_HLS_msn=7&_HLS_part=1")
    published.set()
    assert (await reload).text == playing.playlist.text
    await until(lambda: all(one.listed.ladders for one in rig.proxy.sessions.by_id.values()))
    first, second = [await rig.get(url) for url in tagged(playing.playlist, playing.url, "PART")]
    assert ("CMSD-Dynamic" in first.headers, "CMSD-Dynamic" in second.headers) == (True, False)
    assert second.body == rig.origin.files["seg-2-8.m4s"]


async def test_apples_players_are_hinted(rig):
    publish(rig.origin)
    apple = {"User-Agent": "AppleCoreMedia/1.0.0.21A329 (iPhone; U; CPU OS 17_0 like Mac OS X; en_us)"}
    playing = await tune_in(rig, headers=apple)
    assert (playing.bandwidths, "avc3" in playing.top.text) == (TRUE, False)
    assert "CMSD-Dynamic" in (await rig.get(playing.segments[0], apple)).headers


async def test_a_live_variant_that_hangs_does_not_hold_up_segments(rig):
    async def hanging(request):
        await asyncio.sleep(60)

    publish(rig.origin, live((6, 6, 6)))
    playing = await tune_in(rig)
    await rig.get(playing.segments[2])
    publish(rig.origin, live((11, 6, 11)))
    rig.origin.scripts["1.m3u8"] = hanging
    rig.force(lambda: 1)
    await asyncio.sleep(1.1)  # until the other rungs' playlists are due
    later = uris(await rig.get(playing.url), playing.url)
    (session,) = rig.proxy.sessions.by_id.values()
    await session.listed.refreshing[0]
    await rig.get(playing.url)
    assert (await rig.get(later[3])).body == switched(rig.origin.files, 0, 10)


async def test_only_a_script_in_chromium_is_shown_one_bandwidth_and_only_on_demand(rig):
    async def bandwidths(headers):
        return len(set(re.findall(r":BANDWIDTH=(\d+)", (await rig.get("/master.m3u8", headers)).text)))

    script = {"User-Agent": "Mozilla/5.0 Chrome/156.0", "Accept-Language": "en"}
    others = {"User-Agent": "Mozilla/5.0 Firefox/140.0"}, {"Range": "bytes=0-"}
    publish(rig.origin)
    assert await bandwidths(script) == 1
    assert [await bandwidths(script | other) for other in others] == [3, 3]
    assert await bandwidths({"User-Agent": script["User-Agent"]}) == 3
    publish(rig.origin, lambda rung: media(rung, tail=()), master(query="?live"))
    assert await bandwidths(script) == 3


async def test_warming_fetches_no_key_and_leaves_encrypted_video_switched(rig):
    publish_encrypted(rig.origin)
    assert "encrypted" in str(await warmed(rig, "/master.m3u8"))
    assert not rig.origin.asked("key")
    assert (await tune_in(rig)).treatment == "switch;cause=aligned"
