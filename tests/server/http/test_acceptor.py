import asyncio
import contextlib
import socket
import ssl

import pytest

from benchmarks.bench_servers import certificate
from benchmarks.noise_title import make_files, switched
from steadycast.server.http.acceptor import bind
from tests import needs
from tests.server.rig import client_session, rigged, segment_urls, until

FILES = make_files((3_000_000, 3_000_001), 2, table=False)


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    needs.program("openssl")
    return certificate(tmp_path_factory.mktemp("tls"))


def trusting(pem):
    context = ssl.create_default_context(cafile=pem)
    context.check_hostname = False
    return context


@contextlib.asynccontextmanager
async def secured(pem, **settings):
    """The rig, and the path of a new viewer's first segment."""
    async with rigged(tls={"certificate": pem}, **settings) as rig, client_session() as rig.client:
        rig.origin.files = FILES
        rig.force(lambda: 0)
        mpd = (await rig.get("/manifest.mpd", ssl=trusting(pem))).text
        yield rig, rig.url(segment_urls(mpd)(1)).raw_path


def connect(rig, pem):
    """Through a small receive buffer, and with an error for a close that TLS did not announce."""
    plain = socket.socket()
    plain.settimeout(20)
    plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
    plain.connect(tuple(rig.server.listen))
    return trusting(pem).wrap_socket(plain, suppress_ragged_eofs=False)


async def test_pipelined_requests_over_tls_get_whole_bodies_and_an_announced_close(pem):
    def play():
        with connect(rig, pem) as connection:
            for ending in ("", "Connection: close\r\n"):
                connection.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\n{ending}\r\n".encode())
            return connection.makefile("rb").read()

    async with secured(pem) as (rig, path):
        _, *answers = (await asyncio.to_thread(play)).split(b"HTTP/1.1 200 OK")
    assert [answer.partition(b"\r\n\r\n")[2] == switched(FILES, 0, 1) for answer in answers] == [True, True]


async def test_a_player_that_resets_under_tls_is_credited_with_what_it_got(pem):
    def play():
        with connect(rig, pem) as connection:
            connection.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
            with connection.makefile("rb") as stream:
                stream.read(500_000)

    async with secured(pem) as (rig, path):
        got = []
        rig.proxy.steering.abandoned = lambda now_s, transfer, acked_bytes, busy_s: got.append(acked_bytes)
        await asyncio.to_thread(play)
        await until(lambda: got)
    assert 450_000 < got[0] < 600_000


async def test_a_player_that_stops_reading_under_tls_is_dropped(pem):
    async with secured(pem, limits={"send_timeout_s": 0.2}, steer={"link_estimate": "portable"}) as (
        rig,
        path,
    ):
        with await asyncio.to_thread(connect, rig, pem) as connection:
            connection.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
            await until(lambda: rig.tally.cut_responses["player"])


async def test_a_failed_or_silent_handshake_holds_up_neither_others_nor_the_shutdown(pem):
    async with secured(pem) as (rig, path):
        silent, writer = await asyncio.open_connection(*rig.server.listen)
        with contextlib.suppress(ConnectionResetError):
            assert b"200" not in await rig.raw(b"GET / HTTP/1.1\r\n\r\n")
        assert (await rig.get(path, ssl=trusting(pem))).status == 200
    assert await asyncio.wait_for(silent.read(), 5) == b""
    writer.close()


@pytest.mark.parametrize("pipelined", [False, True])
async def test_a_connection_moves_between_requests_unless_more_has_been_read(pipelined):
    last = b"GET /init-0.mp4 HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
    async with rigged() as rig:
        dispatch, moved = rig.proxy._dispatcher.dispatch, []

        async def moving(responder):
            if responder.target == "/move" and (transport := responder.connection.detach()):
                moved.append(socket.fromfd(transport.get_extra_info("socket").fileno(), socket.AF_INET, 1))
                transport.close()
                rig.server.acceptor.resume(moved[0], last)
                raise ConnectionResetError
            await dispatch(responder)

        rig.proxy._dispatcher.dispatch = moving
        got = await rig.raw(b"GET /move HTTP/1.1\r\nHost: a\r\n\r\n" + last * pipelined)
    assert got.endswith(rig.origin.files["init-0.mp4"])
    assert (bool(moved), b"HTTP/1.1 404" in got) == (not pipelined, pipelined)


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
def test_every_ipv6_address_takes_ipv4_too():
    (listening,) = bind("::", 0)
    with listening, socket.create_connection(("127.0.0.1", listening.getsockname()[1])):
        accepted, peer = listening.accept()
        accepted.close()
    assert peer[0] == "::ffff:127.0.0.1"
