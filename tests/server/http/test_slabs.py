import asyncio
import os
import random
import socket
import sys

import pytest

from benchmarks.noise_title import make_files, switched
from steadycast.errors import SteadycastError
from steadycast.server.http.slabs import KeptBody, Pages
from steadycast.server.origin.cache import Cache
from steadycast.server.settings import CacheSettings
from steadycast.server.workers.roster import Roster
from tests.server.rig import rigged, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux sends from pages")
FILES = make_files((300_000, 300_001), 2, table=False)


async def made_popular(pages: Pages, seed, now_s=0.0, size_bytes=1_500_000):
    data = random.Random(seed).randbytes(size_bytes)
    body = KeptBody([data[:7], memoryview(data)[7:]])
    for _ in range(8):
        assert body.slab is None
        pages.note(body, now_s)
    if pages.copying:
        await pages.copying
    return body


def is_copied(body):
    data = b"".join(body.parts)
    return body.slab is not None and os.pread(body.slab.descriptor, len(data), body.start) == data


async def test_copies_count_as_cache_take_a_quarter_at_most_and_go_with_their_bodies():
    cache, descriptors = Cache(CacheSettings(size_mb=100)), len(os.listdir("/proc/self/fd"))
    bodies = [await made_popular(cache.pages, seed) for seed in range(20)]
    copied = list(map(is_copied, bodies))
    assert copied == sorted(copied, reverse=True)
    assert 20e6 < 1_500_000 * sum(copied) <= cache.used_bytes <= 25e6
    bodies.append(await made_popular(cache.pages, 20, now_s=60.0))
    assert (bodies[0].slab, is_copied(bodies[-1]), cache.used_bytes <= 25e6) == (None, True, True)
    bodies.clear()
    await until(lambda: (cache.used_bytes, len(os.listdir("/proc/self/fd"))) == (0, descriptors))


async def test_a_python_without_memfd_create_has_copies_and_workers_too(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    body, roster = await made_popular(Cache(CacheSettings()).pages, 0), Roster.create(2)
    os.close(roster.descriptor)
    assert is_copied(body)
    assert not os.get_inheritable(body.slab.descriptor)
    assert list(roster.serving) == [0, 0]


async def test_a_c_library_without_it_costs_the_copies_and_says_why_there_are_no_workers(monkeypatch):
    monkeypatch.setattr("ctypes.CDLL", lambda *_, **__: object())
    assert (await made_popular(Cache(CacheSettings()).pages, 0)).slab is None
    with pytest.raises(SteadycastError, match="cannot share memory: the C library has no memfd_create"):
        Roster.create(2)


async def test_what_the_kernel_has_yet_to_send_outlives_its_slab():
    cache = Cache(CacheSettings())
    body = await made_popular(cache.pages, 0, size_bytes=70_000)
    expected = b"".join(body.parts)
    sending, receiving = socket.socketpair()
    with sending, receiving:
        assert os.sendfile(sending.fileno(), body.slab.descriptor, body.start, 70_000) == 70_000
        del body
        await until(lambda: cache.used_bytes == 0)
        assert all([is_copied(await made_popular(cache.pages, seed)) for seed in (1, 2)])
        assert receiving.recv(70_000, socket.MSG_WAITALL) == expected


@pytest.mark.parametrize("method", ["kernel", "portable"])  # whose small send buffer fills many times
async def test_a_popular_segment_is_sent_from_pages_byte_for_byte(method, monkeypatch):
    sendfile, sent = os.sendfile, []
    monkeypatch.setattr(os, "sendfile", lambda *arguments: sent.append(n := sendfile(*arguments)) or n)
    async with rigged(steer={"link_estimate": method}) as rig:
        rig.origin.files = FILES
        rig.force(lambda: 1)
        url, expected = await rig.join(), {number: switched(FILES, 1, number) for number in (1, 2)}
        for number in (1, 2) * 11:
            assert (await rig.get(url(number))).body == expected[number]
            await until(lambda: not rig.proxy.upstream.cache.pages.copying)
        assert sum(sent) > 2 * 300_000
        assert (await rig.get(url(2), {"Range": "bytes=5-"})).body == expected[2][5:]
        assert (await rig.get(url(2), method="HEAD")).body == b""

        reader, writer = await asyncio.open_connection(*rig.server.listen)
        writer.write(f"GET {rig.url(url(1)).raw_path} HTTP/1.1\r\nHost: a\r\n\r\n".encode() * 20)
        await reader.readuntil(b"\r\n\r\n")
        rig.proxy.upstream.cache.invalidate_under([rig.origin.url])
        assert await reader.readexactly(len(expected[1])) == expected[1]
        writer.transport.abort()
        await until(lambda: not rig.server.meters.open)


async def test_a_popular_relayed_file_is_sent_from_pages_too(rig):
    rig.origin.files = FILES
    for _ in range(10):
        assert (await rig.get("/seg-0-1.m4s")).body == FILES["seg-0-1.m4s"]
    assert rig.proxy.upstream.cache.used_bytes > 2**21
