import asyncio
import gc

import pytest
from aiohttp import web

from tests.server.rig import rigged, until

FILE = "/seg-2-1.m4s"


@pytest.mark.parametrize(
    ("headers", "fetches"),
    [
        ({}, 1),
        ({"Cache-Control": "max-age=60"}, 1),
        ({"Cache-Control": "max-age=0, S-MaxAge=60"}, 1),
        ({"Expires": "Fri, 01 Jan 2100 00:00:00 GMT"}, 1),
        ({"Cache-Control": "no-store"}, 2),
        ({"Cache-Control": "no-cache"}, 2),
        ({"Cache-Control": "max-age=60, private"}, 2),
        ({"Cache-Control": "max-age=0"}, 2),
        ({"Cache-Control": "max-age=soon"}, 2),
        ({"Cache-Control": "max-age=60", "Age": "60"}, 2),
        ({"Expires": "0"}, 2),
        ({"Vary": "*"}, 2),
        ({"Cache-Control": "public, max-age=60", "Set-Cookie": "a=b"}, 2),
    ],
)
async def test_the_origin_says_what_may_be_reused(rig, headers, fetches):
    rig.origin.headers = headers
    assert (await rig.get(FILE)).body == (await rig.get(FILE)).body == rig.origin.files[FILE[1:]]
    assert len(rig.origin.requests) == fetches


@pytest.mark.parametrize("name", ["manifest.mpd", "time", "missing.m4s"])
async def test_mpds_clocks_and_errors_are_not_reused_by_default(rig, name):
    rig.origin.files["time"] = b"12:00"
    for _ in range(2):
        await rig.get(f"/{name}")
    assert len(rig.origin.asked(name)) == 2


async def test_a_stale_entry_is_revalidated_and_a_changed_one_replaced():
    async with rigged(cache={"default_ttl_s": 0.05}) as rig:
        first = await rig.get(FILE)
        await asyncio.sleep(0.1)
        assert (await rig.get(FILE)).body == first.body
        assert (rig.tally.cache_lookups["revalidated"], rig.tally.origin_bytes) == (1, 150_000)
        rig.origin.files[FILE[1:]] = b"new"
        await asyncio.sleep(0.1)
        assert (await rig.get(FILE)).body == b"new"


async def test_variants_are_kept_apart(rig):
    async def greet(request):
        headers = {"Vary": "accept-language", "Cache-Control": "max-age=60"}
        await asyncio.sleep(0.05)
        return web.Response(text=request.headers.get("Accept-Language", "none"), headers=headers)

    rig.origin.scripts["greeting"] = greet
    for _ in range(2):
        replies = await asyncio.gather(
            *(rig.get("/greeting", {"Accept-Language": one}) for one in ("de", "fr"))
        )
        assert [reply.text for reply in replies] == ["de", "fr"]
    assert (await rig.get("/greeting")).text == "none"
    assert len(rig.origin.requests) == 3


async def test_cmcd_is_not_part_of_the_key_but_the_rest_of_the_query_is(rig):
    for query in ("?a=1&CMCD=bl%3D100", "?CMCD=bl%3D200&a=1", "?a=1", "?a=2"):
        await rig.get(FILE + query)
    assert [request.query_string for request in rig.origin.requests] == ["a=1", "a=2"]


async def test_simultaneous_requests_share_one_fetch_even_if_the_first_viewer_hangs_up(rig):
    body, finish = rig.origin.files[FILE[1:]], asyncio.Event()

    async def slow(request):
        response = web.StreamResponse(headers={"Content-Length": str(len(body))})
        await response.prepare(request)
        await response.write(body[:1000])
        await finish.wait()
        await response.write(body[1000:])
        return response

    rig.origin.scripts[FILE[1:]] = slow
    first, *others = await asyncio.gather(*(rig.client.get(rig.url(FILE)) for _ in range(10)))
    first.close()
    await until(lambda: rig.tally.cut_responses["player"])
    finish.set()
    assert [await other.read() for other in others] == [body] * 9
    assert len(rig.origin.requests) == 1


async def test_viewers_who_wait_for_a_fetch_take_over_when_its_owner_leaves(rig):
    answer = asyncio.Event()

    async def late(request):
        await answer.wait()
        return rig.origin.plain(request)

    rig.origin.scripts[FILE[1:]] = late
    owner = asyncio.create_task(rig.get(FILE))
    await until(lambda: rig.origin.requests)
    other = asyncio.create_task(rig.get(FILE))
    await asyncio.sleep(0.1)
    owner.cancel()
    await until(lambda: len(rig.origin.requests) == 2)
    answer.set()
    assert (await other).body == rig.origin.files[FILE[1:]]


async def test_memory_stays_under_the_limit_and_the_least_recently_used_goes_first():
    async with rigged(cache={"size_mb": 0.5}) as rig:
        for number in range(1, 13):
            await rig.get(f"/seg-2-{number}.m4s")
            await rig.get(FILE)
            assert 150_000 < rig.proxy.upstream.cache.used_bytes <= 500_000
        await rig.get("/seg-2-2.m4s")
        assert (len(rig.origin.asked("seg-2-1.m4s")), len(rig.origin.asked("seg-2-2.m4s"))) == (1, 2)


@pytest.mark.parametrize("size_mb", [0, 0.1])
async def test_what_does_not_fit_the_cache_still_plays(size_mb):
    async with rigged(cache={"size_mb": size_mb}) as rig:
        rig.force(lambda: 2)
        urls = [await rig.join() for _ in range(3)]
        replies = await asyncio.gather(*(rig.get(url(1)) for url in urls), rig.get(FILE))
        assert all(reply.body.endswith(rig.origin.files[FILE[1:]][-100_000:]) for reply in replies)
        gc.collect()
        assert rig.proxy.upstream.cache.used_bytes <= size_mb * 1e6


async def test_a_player_that_does_not_read_holds_up_the_origin_and_not_memory():
    sent = []

    async def endless(request):
        response = web.StreamResponse(headers={"Cache-Control": "max-age=60"})
        await response.prepare(request)
        for _ in range(1000):
            await response.write(bytes(2**20))
            sent.append(1)
        return response

    async with rigged(cache={"max_object_mb": 1}, limits={"send_timeout_s": 1}) as rig:
        rig.origin.scripts["endless"] = endless
        async with rig.client.get(rig.url("/endless")):
            await until(lambda: rig.tally.cut_responses["player"])
        assert len(sent) < 64  # the socket buffers of two connections
