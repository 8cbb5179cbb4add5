"""Rates are kept low, so that a busy machine can still carry them."""

import asyncio
import contextlib
import time
from urllib.parse import urlsplit

import pytest

from steadycast.testbed.link import shaped, user_space_link
from steadycast.testbed.site import ANY_PORT, LOOPBACK, address_of
from tests.live.links import tc_link

both_links = pytest.mark.parametrize("make_link", [user_space_link, tc_link], ids=["user-space", "tc"])


@contextlib.asynccontextmanager
async def source(site=LOOPBACK):
    """Answers a line that holds a number with that many bytes."""

    async def answer(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            writer.write(bytes(int(await reader.readline())))
            await writer.drain()

    listener = site.listen()
    async with await asyncio.start_server(answer, sock=listener):
        yield address_of(listener)


async def fetch_s(url, size_bytes):
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
    with contextlib.closing(writer):
        start = time.monotonic()
        writer.write(b"%d\n" % size_bytes)
        assert await reader.read() == bytes(size_bytes)
        return time.monotonic() - start


@both_links
async def test_two_downloads_take_the_time_that_the_kind_of_link_implies(make_link):
    async def last_done_s(kind, rates_bps, sizes_bytes):
        rates = [lambda time_s, rate=rate: rate for rate in rates_bps]
        async with make_link(kind, rates) as link, source(link.site) as server:
            urls = [await link.connect(viewer, server) for viewer in (0, 1)]
            await ready.wait()
            return max(await asyncio.gather(*map(fetch_s, urls, sizes_bytes)))

    ready = asyncio.Barrier(3)
    times_s = await asyncio.gather(
        last_done_s("shared", [1.6e6, 9e9], [200_000, 200_000]),
        last_done_s("separate", [1.6e6, 0.8e6], [400_000, 200_000]),
        last_done_s("cell", [3.2e6, 0.8e6], [400_000, 100_000]),
    )
    # Each should take 2 s. The wrong kind would take 1 s, or 3 s and more.
    assert times_s == pytest.approx([2.05] * 3, abs=0.8)


@both_links
async def test_a_download_waits_out_an_outage(make_link):
    async with (
        make_link("shared", [lambda time_s: 0 if time_s < 1 else 4e6]) as link,
        source(link.site) as server,
    ):
        link.restart()
        await fetch_s(await link.connect(0, server), 50_000)
        assert 1.05 < link.time_s < 3.5


@both_links
async def test_a_download_goes_on_after_the_rate_falls_steeply(make_link):
    async with (
        make_link("shared", [lambda time_s: 40e6 if time_s < 0.3 else 2e6]) as link,
        source(link.site) as server,
        asyncio.timeout(20),
    ):
        url = await link.connect(0, server)
        link.restart()
        await asyncio.gather(*(fetch_s(url, 250_000) for _ in range(8)))
        assert link.time_s > 0.8


async def test_a_request_takes_a_round_trip():
    async with source() as server, shaped(server, ANY_PORT, lambda time_s: 1e8, rtt_s=0.5) as front:
        assert 0.5 <= await fetch_s(front.url, 10) < 0.99


async def test_the_server_feels_the_user_space_link():
    """What it has got rid of is what has crossed, give or take a few kilobytes."""
    fcntl, termios = pytest.importorskip("fcntl"), pytest.importorskip("termios")
    loop = asyncio.get_running_loop()
    with LOOPBACK.listen() as listener:
        async with shaped(address_of(listener), ANY_PORT, lambda time_s: 4e5) as front:
            reader, writer = await asyncio.open_connection(*front)
            with (await loop.sock_accept(listener))[0] as served, contextlib.closing(writer):
                await loop.sock_sendall(served, bytes(40_000))
                queued = int.from_bytes(fcntl.ioctl(served, termios.TIOCOUTQ, bytes(4)), "little")
                crossed = len(await reader.read(40_000))
    assert 40_000 - queued < crossed + 4000
