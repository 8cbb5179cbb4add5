import asyncio
import socket
import sys

import pytest

from benchmarks.noise_title import SEGMENT_S, make_files
from tests.server.rig import rigged

SIZE_BYTES = 600_000


async def read_slowly(rig, url, user_agent, seconds):
    """Through a small receive buffer, in equal steps that end after `seconds`."""
    loop = asyncio.get_running_loop()
    with socket.socket() as connection:
        connection.setblocking(False)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        await loop.sock_connect(connection, tuple(rig.server.listen))
        request = f"GET {rig.url(url).raw_path} HTTP/1.0\r\nUser-Agent: {user_agent}\r\n\r\n"
        began_s, got = loop.time(), 0
        await loop.sock_sendall(connection, request.encode())
        while chunk := await loop.sock_recv(connection, 8192):
            got += len(chunk)
            await asyncio.sleep(began_s + seconds * got / SIZE_BYTES - loop.time())


async def estimate_bps(method, user_agent):
    async with rigged(steer={"link_estimate": method}) as rig:
        rig.origin.files = make_files((SIZE_BYTES, SIZE_BYTES + 1), 4, table=False)
        rig.force(lambda: 0)
        url = await rig.join()
        for number in (1, 2, 3):
            await read_slowly(rig, url(number), user_agent, SEGMENT_S)
        (view,) = rig.proxy.controller.viewers(asyncio.get_running_loop().time())
        return view.throughput_bps


@pytest.mark.skipif(sys.platform != "linux", reason="TCP counters are Linux's")
async def test_back_pressure_is_the_links_rate_unless_ffmpeg_is_reading_as_it_plays():
    cases = ("kernel", "player"), ("portable", "player"), ("kernel", "Lavf/59.27.100")
    kernel, portable, ffmpeg = await asyncio.gather(*(estimate_bps(*case) for case in cases))
    rate_bps = 8 * SIZE_BYTES / SEGMENT_S
    assert kernel == pytest.approx(rate_bps, rel=0.2)
    assert portable == pytest.approx(rate_bps, rel=0.3)
    assert ffmpeg > 1.5 * rate_bps
