"""HLS viewers whose origin moves on under them: windows, tokens, breaks and restarts."""

import asyncio
import itertools
import re

import pytest
from aiohttp import web

from benchmarks.noise_title import switched
from tests.formats.hls.playlists import text, variant
from tests.server.hls_titles import (
    RUNGS,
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
from tests.server.rig import rigged


def window(last, suffix="m4s", tail=(), **how):
    """The shortest target duration, so that every refresh reads the other rungs' playlists soon."""
    numbers = range(max(last - 2, 1), last + 1)
    return lambda rung: media(rung, numbers, tail=tail, suffix=suffix, **how).replace("TION:2", "TION:1")


def with_break(suffix, new_map=True):
    def playlist(rung):
        init = [f'#EXT-X-MAP:URI="init-{rung}.mp4"'] * (suffix == "m4s" and new_map)
        listed = (f"#EXTINF:2.0,\nseg-{rung}-{number}.{suffix}" for number in (4, 5))
        return window(3, suffix, ("#EXT-X-DISCONTINUITY", *init, *listed))(rung)

    return playlist


async def refreshed(rig, playing, headers=None):
    playing.playlist = await rig.get(playing.url, headers)
    return playing.segments


async def test_a_viewer_who_falls_behind_the_window_is_still_switched(rig):
    publish(rig.origin, window(3))
    rig.force(lambda: 0)
    playing = await tune_in(rig)
    held = playing.segments
    await rig.get(held[0])
    await asyncio.sleep(0.3)
    publish(rig.origin, window(6))
    await rig.get((await refreshed(rig, playing))[0])
    assert (await rig.get(held[1])).body == switched(rig.origin.files, 0, 2)
    assert not rig.tally.fallbacks["unknown_segment"]


async def test_an_encoder_that_numbers_anew_is_not_answered_from_the_cache(rig):
    publish_transport(rig.origin)
    rig.force(lambda: 0)
    publish(rig.origin, window(3, "ts"))
    playing = await tune_in(rig)
    await rig.get(playing.segments[0])
    publish(rig.origin, window(12, "ts"))
    await refreshed(rig, playing)
    rig.origin.files |= {f"seg-{r}-{n}.ts": transport(r, n + 50) for r in RUNGS for n in (1, 2, 3)}
    publish(rig.origin, window(3, "ts"))
    assert (await rig.get((await refreshed(rig, playing))[0])).body == rig.origin.files["seg-0-1.ts"]
    assert (await tune_in(rig)).treatment == "switch;cause=aligned"


async def test_a_title_that_is_cut_anew_under_the_same_names_is_probed_again(rig, monkeypatch):
    monkeypatch.setattr("steadycast.server.titles.playlist_store._ENDED_FRESH_S", 0.0)
    publish_transport(rig.origin)
    await rig.get((await tune_in(rig)).segments[0])
    publish_transport(
        rig.origin, lambda rung, number: transport(rung, number, pid=0x200 + rung), numbers=range(1, 11)
    )
    playing = await tune_in(rig)
    assert playing.treatment == "hint;cause=container"
    assert (await rig.get(playing.segments[0])).body == rig.origin.files["seg-2-1.ts"]


def sign_each_answer(origin):
    """Every file gets a signature of its own, for one user, in each answer."""
    serial, issued = itertools.count(), {}

    async def script(request):
        name, user = request.path.rpartition("/")[2], request.cookies.get("u")

        def signed(found):
            issued[signature := str(next(serial))] = found[0], user
            return f"{found[0]}?sig={signature}"

        if name.endswith(".m3u8"):
            return web.Response(text=re.sub(r"(seg|init)-[\w.-]+", signed, origin.files[name].decode()))
        good = issued.get(request.query.get("sig")) == (name, user)
        if not good and name.startswith(("seg", "init")):
            refused.append((name, user))
        return origin.plain(request) if good else web.Response(status=403)

    origin.scripts["*"], refused = script, []
    return refused


@pytest.mark.parametrize("suffix", ["ts", "m4s"])
async def test_live_urls_that_are_signed_in_each_answer_stay_switched_and_with_their_viewer(rig, suffix):
    publish_transport(rig.origin)
    publish(rig.origin, window(3, suffix))
    refused, a, b = sign_each_answer(rig.origin), {"Cookie": "u=a"}, {"Cookie": "u=b"}
    rig.force(lambda: 0)
    playing = await tune_in(rig, headers=a)
    held = playing.segments
    assert sent_rung(await rig.get(held[0], a)) == 0
    await refreshed(rig, playing, a)
    await rig.get((await tune_in(rig, headers=b)).segments[0], b)
    assert sent_rung(await rig.get(held[1], a)) == 0
    assert not refused
    assert (await rig.get(held[2].replace("sig=", "sig=forged"), a)).status == 403


async def test_a_paused_viewer_whose_urls_are_signed_anew_keeps_one_ladder(rig):
    publish(rig.origin, window(3))
    sign_each_answer(rig.origin)
    playing, counts = await tune_in(rig), []
    for _ in range(5):
        await asyncio.sleep(0.05)
        await refreshed(rig, playing)
        counts.append(len(rig.proxy.library.ladders))
    assert counts[-1] == counts[1]


async def test_a_token_in_each_rungs_path_is_no_part_of_its_name():
    async with rigged(titles={"ignore": ["^/t/[^/]+"]}) as rig:
        rig.force(lambda: 0)
        for user in "ab":
            signed = (variant(f"/t/{user}{at}/{at}.m3u8", 100_000 * (at + 1), 180) for at in RUNGS)
            publish(rig.origin, top=text(*signed))
            reply = await rig.get((await tune_in(rig, f"/t/{user}/master.m3u8")).segments[0])
            assert reply.headers["Steadycast-Representation"] == "0.m3u8"
        assert len(rig.proxy.library.titles) == 1


@pytest.mark.parametrize("suffix", ["ts", "m4s"])
async def test_a_break_is_switched_though_one_playlist_shows_it_late(rig, suffix):
    publish_transport(rig.origin)
    publish(rig.origin, window(3, suffix))
    rig.force(lambda: 0)
    playing = await tune_in(rig)
    await rig.get(playing.segments[2])
    rig.origin.files["2.m3u8"] = with_break(suffix)(2).encode()
    asyncio.get_running_loop().call_later(0.5, publish, rig.origin, with_break(suffix))
    await refreshed(rig, playing)
    for init in tagged(playing.playlist, playing.url, "MAP")[1:]:
        assert b"avc3" in (await rig.get(init)).body
    assert sent_rung(await rig.get(playing.segments[3])) == 0


async def test_a_break_that_a_dead_playlist_never_shows_is_waited_for_once(rig, monkeypatch):
    monkeypatch.setattr("steadycast.server.handlers.steps.resolving._BREAK_PATIENCE_S", 0.3)
    publish_transport(rig.origin)
    publish(rig.origin, window(3, "ts"))
    rig.force(lambda: 0)
    playing = await tune_in(rig)
    await rig.get(playing.segments[2])
    rig.origin.files["2.m3u8"] = with_break("ts")(2).encode()
    later = await refreshed(rig, playing)
    assert (await rig.get(later[3])).body == rig.origin.files["seg-2-4.ts"]
    publish(rig.origin, with_break("ts"))
    await asyncio.sleep(1.1)
    assert sent_rung(await rig.get(later[4])) == 0


async def test_a_break_without_a_new_map_goes_on_as_the_held_init_segment_allows(rig):
    publish(rig.origin, window(3))
    rig.force(lambda: 0)
    playing = await tune_in(rig)
    await rig.get(tagged(playing.playlist, playing.url, "MAP")[0])
    publish(rig.origin, with_break("m4s", new_map=False))
    later = await refreshed(rig, playing)
    assert (await rig.get(later[3])).body == switched(rig.origin.files, 0, 4)


async def test_a_stream_that_ends_stays_switched(rig):
    publish(rig.origin, window(3))
    rig.force(lambda: 0)
    playing = await tune_in(rig)
    await rig.get(playing.segments[2])
    publish(rig.origin, window(5, tail=["#EXT-X-ENDLIST"]))
    assert (await rig.get((await refreshed(rig, playing))[2])).body == switched(rig.origin.files, 0, 5)


async def test_one_failed_probe_after_a_restart_does_not_end_switching():
    async with rigged() as first:
        publish(origin := first.origin)
        paths = [url.removeprefix(first.server.url) for url in (await tune_in(first)).segments]
        async with rigged(origin=origin) as rig:
            rig.force(lambda: 0)
            origin.answer("init-1.mp4", status=503)
            await rig.get(paths[3])
            origin.scripts.clear()
            await asyncio.sleep(1.1)
            for ladder in rig.proxy.library.ladders.values():
                ladder.probed_s -= 2
            assert (await rig.get(paths[4])).body == switched(origin.files, 0, 5)


async def test_new_viewers_do_not_have_a_title_probed_again(rig):
    publish(rig.origin, lambda rung: media(rung, lag=rung))  # so that a probe reads a segment of each
    for user in "abc":
        cookie = {"Cookie": f"u={user}"}
        await rig.get((await tune_in(rig, headers=cookie)).segments[0], cookie)
    assert len(rig.origin.asked("seg-1-2.m4s")) == 1


async def test_a_player_that_loads_two_sets_at_once_has_both_switched(rig):
    spares = (variant(f"spare/{at}.m3u8", 100_000 * (at + 1), 180 * (at + 1)) for at in RUNGS)
    breaks = [f"#EXT-X-DISCONTINUITY\n#EXTINF:2,\nseg-R-{number}.m4s" for number in range(2, 13)]
    publish(
        rig.origin,
        lambda rung: media(rung, [1], tail=[*breaks, "#EXT-X-ENDLIST"]).replace("-R-", f"-{rung}-"),
        master(*spares),
    )
    rig.force(lambda: 0)
    urls = uris(await rig.get("/master.m3u8"), "")[2::3]
    lists = [uris(*pair) for pair in zip(await asyncio.gather(*map(rig.get, urls)), urls, strict=True)]
    for segments in lists * 2:
        assert sent_rung(await rig.get(segments[0])) == 0


async def test_a_live_token_in_the_path_may_be_renewed_at_each_refresh():
    def signed(last):
        return lambda rung: window(last)(rung).replace("seg-", f"/t/{last}/seg-")

    async with rigged(titles={"ignore": ["^/t/[^/]+"]}) as rig:
        publish(rig.origin, signed(3))
        rig.force(lambda: 0)
        playing = await tune_in(rig)
        held = playing.segments
        publish(rig.origin, signed(4))
        await rig.get((await refreshed(rig, playing))[-1])
        assert sent_rung(await rig.get(held[-1])) == 0
        assert rig.origin.asked("seg-0-3.m4s")[-1].path == "/t/3/seg-0-3.m4s"


async def test_an_init_segment_that_changes_without_a_break_ends_switching(rig):
    def changed(rung):
        return window(3, tail=[f'#EXT-X-MAP:URI="b/init-{rung}.mp4"', f"#EXTINF:2,\nseg-{rung}-4.m4s"])(rung)

    publish(rig.origin, window(3))
    rig.force(lambda: 0)
    playing = await tune_in(rig)
    await rig.get(playing.segments[2])
    publish(rig.origin, changed)
    later, files = await refreshed(rig, playing), rig.origin.files
    assert (await rig.get(tagged(playing.playlist, playing.url, "MAP")[1])).body == files["init-2.mp4"]
    assert (await rig.get(later[3])).body == files["seg-2-4.m4s"]


async def test_a_live_viewer_plays_on_after_a_restart():
    async with rigged() as first:
        publish(origin := first.origin, window(3))
        path = (await tune_in(first)).segments[2].removeprefix(first.server.url)
        publish(origin, window(4))
        async with rigged(origin=origin) as rig:
            rig.force(lambda: 0)
            assert (await rig.get(path)).body == switched(origin.files, 0, 3)


async def test_variants_that_a_steering_server_may_move_are_shown_with_their_true_bandwidths(rig):
    top = master('#EXT-X-CONTENT-STEERING:SERVER-URI="steer.json"')
    publish(rig.origin, top=top.replace(",CODECS", ',STABLE-VARIANT-ID="v",CODECS'))
    playing = await tune_in(rig)
    assert (playing.treatment, playing.bandwidths) == ("switch;cause=aligned", [100_000, 200_000, 300_000])
