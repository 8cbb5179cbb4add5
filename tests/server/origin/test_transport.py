"""Each request to an origin has its own time limit, and a kept connection that has died costs nothing."""

import asyncio

import pytest
from aiohttp import web

from steadycast.testbed.proxy_process import run_proxy
from tests.server.rig import client_session, origin_server, rigged, until

TIMEOUT_S = 1.0
LIMITS = {"origin_timeout_s": TIMEOUT_S}


async def test_a_connection_that_lay_idle_beyond_the_time_limit_serves_the_next_request():
    """In a process of its own: there a body's last bytes can be the ones that fill the read buffer."""
    settings = {"measure.store_mb": 0, "cache.size_mb": 0, "limits.origin_timeout_s": TIMEOUT_S}
    files = {f"{at}.m4s": bytes([at]) * int(530_000 * 1.12**at) for at in range(16)}
    async with (
        origin_server() as origin,
        run_proxy(origin.url, settings) as proxy,
        client_session() as client,
    ):

        async def fetch(name):
            async with client.get(f"{proxy.url}/{name}") as response:
                return response.status, await response.read() == files[name]

        origin.files.update(files)
        for pause_s in (0, 1.2 * TIMEOUT_S, 1.2 * TIMEOUT_S):
            await asyncio.sleep(pause_s)
            assert await asyncio.gather(*map(fetch, files)) == [(200, True)] * 16
            assert [await fetch(name) for name in files] == [(200, True)] * 16


async def drop_kept_connections(rig):
    """Fills the pool, and has the origin hang up on any connection that is used a second time."""
    seen, together = set(), asyncio.Barrier(4)

    async def once(request):
        if request.transport in seen:
            request.transport.abort()
        seen.add(request.transport)
        if request.path.startswith("/fill"):
            await together.wait()
        return web.Response(text="fine")

    rig.origin.scripts["*"] = once
    await asyncio.gather(*(rig.get(f"/fill-{at}") for at in range(together.parties)))


@pytest.mark.parametrize("method", ["GET", "DELETE"])
async def test_an_idempotent_request_is_tried_once_more_on_a_new_connection(rig, method):
    await drop_kept_connections(rig)
    reply = await rig.get("/a", method=method)
    assert (reply.status, reply.text, len(rig.origin.asked("a"))) == (200, "fine", 2)


@pytest.mark.parametrize(("method", "body"), [("POST", None), ("POST", b"licence"), ("PUT", b"spent")])
async def test_a_request_that_cannot_be_repeated_is_sent_once(rig, method, body):
    await drop_kept_connections(rig)
    assert (await rig.get("/a", method=method, data=body)).status == 502
    assert len(rig.origin.asked("a")) == 1


async def test_an_origin_that_always_hangs_up_is_asked_twice_and_no_more(rig):
    async def hang_up(request):
        request.transport.abort()
        return web.Response()

    await rig.get("/manifest.mpd")
    rig.origin.scripts["a"] = hang_up
    assert ((await rig.get("/a")).status, len(rig.origin.asked("a"))) == (502, 2)


async def test_a_viewer_who_joins_a_fetch_late_does_not_inherit_its_time_limit():
    async def silent_at_first(request):
        await asyncio.sleep(60 if len(rig.origin.requests) == 1 else 0)
        return web.Response(text="fine")

    async with rigged(limits={"origin_timeout_s": 1}) as rig:
        rig.origin.scripts["a.m4s"] = silent_at_first
        first = asyncio.create_task(rig.get("/a.m4s"))
        await until(lambda: rig.origin.requests)
        await asyncio.sleep(0.6)
        assert ((await rig.get("/a.m4s")).status, (await first).status) == (200, 504)


async def test_a_players_slow_upload_is_not_the_origins_silence():
    async def echo(request):
        return web.Response(body=await request.read())

    async def slowly():
        yield b"first, "
        await asyncio.sleep(1.5 * TIMEOUT_S)
        yield b"last"

    async with rigged(limits=LIMITS) as rig:
        rig.origin.scripts["licence"] = echo
        assert (await rig.get("/licence", method="POST", data=slowly())).body == b"first, last"
