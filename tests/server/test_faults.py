import asyncio
import gc
import logging
import os
import signal
import socket

import aiohttp
import pytest
from aiohttp import web

from steadycast.server.process.running import running
from steadycast.testbed.proxy_process import run_proxy
from tests.server.rig import client_session, origin_server, rigged, segment_urls, settings_for, until


async def test_an_origin_that_is_down_is_502():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        settings = settings_for(f"http://127.0.0.1:{unheard.getsockname()[1]}")
        async with running(settings) as server, client_session() as client:
            response = await client.get(server.url + "/manifest.mpd?token=secret")
            assert response.status == 502
            assert "cannot be reached" in await response.text()
            assert server.proxy.tally.origin_requests["unreachable"] == 1


async def test_a_silent_origin_is_504(caplog):
    async def silent(request):
        await asyncio.sleep(60)

    async with rigged(limits={"origin_timeout_s": 1}) as rig:
        url = await rig.join()
        rig.origin.scripts["*"] = silent
        replies = await asyncio.gather(
            *map(rig.get, ("/manifest.mpd?token=secret", "/a.m4s", "/a.m4s", url(1)))
        )
        assert [reply.status for reply in replies] == [504] * 4
    assert "did not answer within 1 s" in caplog.text
    assert "secret" not in caplog.text


async def test_an_origin_that_goes_silent_midway_breaks_the_response():
    async with rigged(limits={"origin_timeout_s": 0.5}) as rig:
        rig.origin.break_off("seg-2-1.m4s", sent_bytes=9000, hang=True)
        with pytest.raises(aiohttp.ClientPayloadError):
            await rig.get("/seg-2-1.m4s")
        assert rig.tally.cut_responses == {"origin": 1}


@pytest.mark.parametrize("status", [403, 404, 410, 500, 503])
async def test_the_origins_own_status_is_passed_on(rig, status):
    url = await rig.join()
    rig.origin.answer("*", status=status, text="its own words")
    mpd = await rig.get("/manifest.mpd")
    assert (mpd.status, mpd.text) == (status, "its own words")
    assert (await rig.get(url(1))).status == status


async def test_an_origin_that_is_the_proxy_itself_ends_in_an_error():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    settings = settings_for(f"http://{address}", listen=address, limits={"origin_timeout_s": 1})
    async with running(settings) as server, client_session() as client:
        assert (await client.post(server.url + "/a")).status == 508


async def test_nonsense_from_a_player_is_400_without_a_traceback(rig, caplog):
    for nonsense in (b"\x16\x03\x01\x02\x00garbage\r\n\r\n", b"GET /" + b"a" * 20_000 + b" HTTP/1.1\r\n\r\n"):
        assert b" 400 " in (await rig.raw(nonsense))[:20]
    assert not [record for record in caplog.records if record.exc_info]


@pytest.mark.parametrize("estimate", ["kernel", "portable"])
async def test_players_that_hang_up_leave_no_traceback_and_no_leak(caplog, estimate):
    async def trickle(request):
        response = web.StreamResponse()
        await response.prepare(request)
        for _ in range(10_000):
            await response.write(bytes(50_000))
            await asyncio.sleep(0.01)

    async with rigged(steer={"link_estimate": estimate}) as rig:
        rig.force(lambda: 2)
        rig.origin.scripts["trickle"] = trickle
        rig.origin.break_off("seg-2-2.m4s", sent_bytes=90_000, hang=True)
        rig.origin.files["large.mp4"] = bytes(20_000_000)
        url = await rig.join()
        await rig.get(url(1))
        gc.collect()
        tasks, descriptors = len(asyncio.all_tasks()), len(os.listdir("/dev/fd"))
        for target in [url(1), url(2), url(3), "/trickle", "/large.mp4", "/manifest.mpd"] * 3:
            for wait_s in (0, 0.05):
                _, writer = await asyncio.open_connection(*rig.server.listen)
                writer.write(f"GET {rig.url(target).raw_path} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
                await asyncio.sleep(wait_s)
                writer.transport.abort()
        # Idle connections to the origin stay in the pool, with a descriptor and a task at its end.
        pool = rig.proxy.upstream._transport._pooled.connector
        pooled = lambda: sum(map(len, pool._conns.values()))  # noqa: E731
        await until(lambda: len(asyncio.all_tasks()) <= tasks + pooled())
        await until(lambda: len(os.listdir("/dev/fd")) <= descriptors + 2 * pooled())
        await until(lambda: not any(viewer.transfers for viewer in rig.proxy.controller._viewers.values()))
        assert not pool._acquired
        assert not rig.proxy.upstream._pending
        assert rig.tally.cut_responses["player"] > 0
    gc.collect()
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
async def test_a_signal_lets_open_responses_finish(stop):
    finish = asyncio.Event()

    async def slow(request):
        response = web.StreamResponse()
        await response.prepare(request)
        await response.write(b"before the signal")
        await finish.wait()
        await response.write(b", and after")
        return response

    async with (
        origin_server() as origin,
        run_proxy(origin.url, {"measure.store_mb": 0}) as proxy,
        client_session() as client,
    ):
        origin.scripts["slow"] = slow
        response = await client.get(proxy.url + "/slow")
        proxy.process.send_signal(stop)
        await until(lambda: "stopping" in proxy.log())
        await asyncio.sleep(0.2)
        assert (await client.get(proxy.admin_url + "/healthz")).status == 503
        with pytest.raises(aiohttp.ClientConnectorError):
            await client.get(proxy.url + "/manifest.mpd")
        finish.set()
        assert await response.read() == b"before the signal, and after"
        await until(lambda: proxy.process.poll() is not None)
        assert (proxy.process.returncode, "Traceback" in proxy.log()) == (0, False)


async def test_a_response_that_never_ends_does_not_hold_up_the_stop():
    settings = {"measure.store_mb": 0, "limits.drain_s": 0.5, "limits.origin_timeout_s": 100}
    async with (
        origin_server() as origin,
        run_proxy(origin.url, settings) as proxy,
        client_session() as client,
    ):
        origin.break_off("seg-2-1.m4s", sent_bytes=9000, hang=True)
        response = await client.get(proxy.url + "/seg-2-1.m4s")
        assert (await proxy.stop(), "Traceback" in proxy.log()) == (0, False)
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()


async def test_players_carry_on_after_kill_9_and_a_restart():
    async with origin_server() as origin, client_session() as client:
        async with run_proxy(origin.url, {"measure.store_mb": 0}) as first:
            url = segment_urls(await (await client.get(first.url + "/manifest.mpd")).text())
            await (await client.get(url(1))).read()
            first.process.kill()
        async with run_proxy(origin.url, {"measure.store_mb": 0}, listen=first.address):
            response = await client.get(url(2))
            rung = response.headers["Steadycast-Representation"]
            assert (await response.read()).endswith(origin.files[f"seg-{rung}-2.m4s"][-10_000:])
