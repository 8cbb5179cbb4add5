"""A part of a segment is a part of the very bytes that its player was sent before, or an error."""

import asyncio
import itertools
import re

import pytest
from aiohttp import web

from benchmarks.noise_title import switched
from tests.server.rig import origin_server, rigged

RESUME = {"Range": "bytes=5000-"}
NAME = "seg-1-1.m4s"


async def media3_load(rig, urls, kept):
    """Goes on with a segment of which `kept` has arrived, as Media3's default policy does. None if it fails.

    `urls` has the segment in each Representation, best first. A retry keeps its offset, and skips that much
    of a 200. Some statuses make it drop the Representation and start anew with the next; else 416 is fatal.
    """
    for _ in range(4):
        reply = await rig.get(urls[0], {"Range": f"bytes={len(kept)}-"} if kept else {})
        if reply.status in (200, 206):
            return kept + reply.body[len(kept) if reply.status == 200 else 0 :]
        if reply.status == 416 and reply.headers.get("Content-Range") == f"bytes */{len(kept)}":
            return kept
        if reply.status in (403, 404, 410, 416, 500, 503) and urls[1:]:
            urls, kept = urls[1:], b""
        elif reply.status == 416:
            break
    return None


def both(url):
    return [url, url.replace("seg-2-", "seg-1-")]


def replace_in_place(origin, name=NAME):
    origin.files[name] = origin.files[name][:-9000] + bytes(9000)


def without_validators(origin):
    async def script(request):
        response = origin.plain(request)
        response.headers.popall("ETag", None)
        return response

    origin.scripts["*"] = script


@pytest.mark.parametrize("mpd_is_gone", [False, True])
async def test_after_a_restart_media3_starts_the_segment_again(mpd_is_gone):
    async with origin_server() as origin:
        async with rigged(origin=origin) as rig:
            rig.force(lambda: 0)
            target = (await rig.join())(1).removeprefix(rig.server.url)
            kept = (await rig.get(target)).body[:5000]
        if mpd_is_gone:
            del origin.files["manifest.mpd"]
        async with rigged(origin=origin) as rig:
            rig.force(lambda: 1)
            got = await media3_load(rig, both(target), kept)
            assert got in (switched(origin.files, 1, 1), origin.files[NAME])
            assert rig.tally.fallbacks["resume_refused"] == 1


@pytest.mark.parametrize(
    "headers",
    [
        RESUME,
        {"Range": "bytes=5000-5999"},
        {"Range": "bytes=-500"},
        {"Range": "Bytes=5-9,20-"},
        {**RESUME, "If-Range": '"1"'},
    ],
)
async def test_a_forgotten_viewer_gets_no_part(rig, headers):
    url = (await rig.join())(1)
    await rig.get(url)
    rig.proxy.sessions.sweep(float("inf"))
    reply = await rig.get(url, headers)
    assert (reply.status, reply.headers.get("Content-Range")) == (416, None)


async def test_the_lowest_rung_can_only_have_been_itself(rig):
    url = (await rig.join())(1).replace("seg-2-", "seg-0-")
    reply = await rig.get(url, RESUME)
    assert (reply.status, reply.body) == (206, switched(rig.origin.files, 0, 1)[5000:])


@pytest.mark.parametrize("validators", [True, False])
@pytest.mark.parametrize("changed", [False, True])
async def test_after_the_origin_broke_off_the_same_rung_is_finished_if_it_is_the_same(
    rig, validators, changed
):
    rungs = itertools.chain([1], itertools.repeat(0))
    rig.force(lambda: next(rungs))
    url, body, arrived = (await rig.join())(1), rig.origin.files[NAME], asyncio.Event()
    if not validators:
        without_validators(rig.origin)

    async def breaks(request):
        tag = {"ETag": rig.origin.plain(request).headers["ETag"]} if validators else {}
        response = web.StreamResponse(headers={"Content-Length": str(len(body)), **tag})
        await response.prepare(request)
        await response.write(body[:-1000])
        await arrived.wait()
        request.transport.abort()
        return response

    rig.origin.scripts[NAME] = breaks
    async with rig.client.get(rig.url(url)) as response:
        kept = await response.content.readexactly(55_000)
        arrived.set()
        with pytest.raises(Exception, match="not completed"):
            await response.read()
    del rig.origin.scripts[NAME]
    if changed:
        replace_in_place(rig.origin)
    assert await media3_load(rig, both(url), kept) == switched(rig.origin.files, 0 if changed else 1, 1)


async def test_a_rung_that_fails_is_not_replaced_in_a_resume_and_the_retry_finishes_it(rig):
    rig.origin.headers = {"Cache-Control": "no-store"}
    rig.force(lambda: 1)
    url = (await rig.join())(1)
    whole = (await rig.get(url)).body
    rig.origin.answer(NAME, status=502)
    assert (await rig.get(url, RESUME)).status == 502
    rig.origin.scripts.clear()
    assert await media3_load(rig, [url], whole[:5000]) == whole


@pytest.mark.parametrize("validators", [True, False])
@pytest.mark.parametrize("query", ["", "?steer=hint"])
async def test_a_file_that_changed_is_not_joined_to_the_old_one(rig, query, validators):
    rig.origin.headers = {"Cache-Control": "no-cache"}
    rig.force(lambda: 1)
    if not validators:
        without_validators(rig.origin)
    mpd = (await rig.get(f"/manifest.mpd{query}")).text
    url = re.search(r"<BaseURL[^>]*>([^<]*/[sh][0-9a-f]{32}/[^<]*)<", mpd)[1] + NAME
    whole = (await rig.get(url)).body
    assert (await rig.get(url, RESUME)).body == whole[5000:]
    rig.origin.files[NAME] = rig.origin.files["seg-2-1.m4s"]
    assert [(await rig.get(url, RESUME)).status for _ in range(2)] == [416, 416]
    whole = (await rig.get(url)).body
    assert (await rig.get(url, RESUME)).body == whole[5000:]


async def test_the_origins_own_bytes_are_finished_as_they_began(rig):
    rig.origin.headers = {"Cache-Control": "no-cache"}
    good = dict(rig.origin.files)
    rig.origin.files |= {f"seg-{rung}-1.m4s": b"not MP4 at all" * 999 for rung in range(3)}
    url = (await rig.join())(1)
    whole = (await rig.get(url)).body
    rig.origin.files |= {name: good[name] for name in ("seg-0-1.m4s", NAME)}
    assert await media3_load(rig, [url], whole[:5000]) == whole


async def test_the_origins_own_bytes_can_be_fetched_in_parts(rig):
    rig.origin.files |= {f"seg-{rung}-1.m4s": b"not MP4 at all" for rung in range(3)}
    url = (await rig.join())(1)
    parts = [(await rig.get(url, {"Range": f"bytes={span}"})).body for span in ("0-3", "4-")]
    assert parts == [b"not ", b"MP4 at all"]


async def test_if_range_matches_nothing_so_it_gets_the_same_bytes_whole(rig):
    rungs = itertools.cycle([1, 0])
    rig.force(lambda: next(rungs))
    url = (await rig.join())(1)
    whole, again = await rig.get(url), await rig.get(url, {**RESUME, "If-Range": '"1"'})
    assert (again.status, again.body) == (200, whole.body)


async def test_a_part_may_overtake_the_first_one(rig):
    url = (await rig.join())(1)
    rest = asyncio.create_task(rig.get(url, RESUME))
    await asyncio.sleep(0.02)
    first = await rig.get(url, {"Range": "bytes=0-4999"})
    assert first.body + (await rest).body == switched(rig.origin.files, first.rung, 1)


async def test_an_init_segment_is_resumed_only_while_it_is_the_same(rig):
    rig.origin.headers = {"Cache-Control": "no-cache"}
    url, part = (await rig.join())(0), {"Range": "bytes=100-"}
    whole = (await rig.get(url)).body
    assert (await rig.get(url, part)).body == whole[100:]
    rig.origin.files["init-2.mp4"] += b"\0\0\0\x08free"
    assert (await rig.get(url, part)).status == 416
