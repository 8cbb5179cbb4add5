"""What was learnt from an origin's files lives no longer than they may."""

import asyncio

import pytest
from aiohttp import web

from steadycast.formats.mp4.track import read_track
from steadycast.server.titles import staleness
from tests.server.rig import rigged

NO_CACHE = {"Cache-Control": "no-cache"}


def encode_again(origin, rung=1):
    """Gives that rung other parameter sets under the same names, and returns them."""
    name = f"init-{rung}.mp4"
    init = bytearray(origin.files[name])
    init[init.index(b"avcC") + 15] += 1  # the level in the SPS
    origin.files[name] = bytes(init)
    return read_track(origin.files[name]).parameter_sets


def inits_asked(origin):
    return sum("/init-" in request.path for request in origin.requests)


@pytest.mark.parametrize("headers", [NO_CACHE, {"Cache-Control": "no-store"}, {"Expires": "0"}])
async def test_a_new_viewer_gets_a_title_as_it_is_now_and_its_curves_start_afresh(rig, headers):
    rig.origin.headers = headers
    rig.force(lambda: 1)
    await rig.get((await rig.join())(1))
    (before,) = rig.proxy.library.titles.values()
    parameter_sets = encode_again(rig.origin)
    assert parameter_sets in (await rig.get((await rig.join())(1))).body
    (after,) = rig.proxy.library.titles.values()
    assert (after.curves is not before.curves, rig.proxy.catalog.stats.content_changes) == (True, 1)


async def test_a_playing_viewer_is_not_sent_a_rung_under_its_old_parameter_sets(rig, monkeypatch):
    monkeypatch.setattr(staleness, "_PLAYING_EVERY_S", 0)
    rig.origin.headers = NO_CACHE
    rig.force(lambda: 1)
    url = await rig.join()
    await rig.get(url(1))
    parameter_sets = encode_again(rig.origin)
    assert parameter_sets in (await rig.get(url(2))).body


async def test_a_write_through_the_proxy_ends_what_was_learnt_from_that_file(rig):
    rig.force(lambda: 1)
    url = await rig.join()
    await rig.get(url(1))
    parameter_sets = encode_again(rig.origin)
    assert parameter_sets not in (await rig.get(url(2))).body, "it is still fresh"
    await rig.get("/init-1.mp4", method="PUT")
    assert parameter_sets in (await rig.get(url(1))).body


async def test_a_manifest_that_describes_its_files_otherwise_ends_their_freshness(rig):
    rig.force(lambda: 1)
    await rig.get((await rig.join())(1))
    parameter_sets, files = encode_again(rig.origin), rig.origin.files
    files["manifest.mpd"] = files["manifest.mpd"].replace(b'width="640"', b'width="648"')
    files["seg-1-1.m4s"] = files["seg-1-1.m4s"][:-3] + b"new"
    body = (await rig.get((await rig.join())(1))).body
    assert (parameter_sets in body, body[-3:]) == (True, b"new")


@pytest.mark.parametrize(
    ("headers", "most"), [({}, 3), ({"Cache-Control": "private, max-age=60"}, 3), (NO_CACHE, 24)]
)
async def test_a_crowd_shares_the_checks_and_an_unchanged_title_stays_as_it_is(rig, headers, most):
    rig.origin.headers = headers
    await rig.join()
    (ladder,) = rig.proxy.library.ladders.values()
    findings = ladder.findings
    urls = await asyncio.gather(*(rig.join() for _ in range(30)))
    for number in (1, 2):
        await asyncio.gather(*(rig.get(url(number)) for url in urls))
    assert inits_asked(rig.origin) <= most
    assert ladder.findings is findings


async def test_an_init_segment_that_is_made_anew_each_time_is_no_change(rig):
    async def dated(request):
        box = b"\0\0\0\x09free" + bytes([len(rig.origin.requests)])
        return web.Response(body=rig.origin.files["init-1.mp4"] + box, headers=NO_CACHE)

    rig.origin.scripts["init-1.mp4"] = dated
    for _ in range(2):
        await rig.join()
    assert (len(rig.origin.asked("init-1.mp4")), rig.proxy.catalog.stats.content_changes) == (2, 0)


async def test_a_check_that_fails_costs_no_segment(monkeypatch):
    monkeypatch.setattr(staleness, "_PLAYING_EVERY_S", 0)
    async with rigged() as rig:
        rig.origin.headers = NO_CACHE
        rig.force(lambda: 1)
        url = await rig.join()
        rig.origin.answer("init-1.mp4", status=503)
        assert (await rig.get(url(1))).rung == 1


async def test_a_playing_viewer_is_switched_again_after_changed_files_could_not_be_read(rig, monkeypatch):
    monkeypatch.setattr("steadycast.server.titles.staleness._RETRY_S", 0)
    url = await rig.join()
    await rig.get(url(1))
    files = rig.origin.files
    files["manifest.mpd"] = files["manifest.mpd"].replace(b' width="', b' width="1')
    for rung in range(3):
        rig.origin.answer(f"init-{rung}.mp4", status=503)
    assert (await rig.get("/manifest.mpd")).headers["Steadycast-Treatment"] == "hint;cause=unreachable"
    rig.origin.scripts.clear()
    assert "Steadycast-Representation" in (await rig.get(url(2))).headers
