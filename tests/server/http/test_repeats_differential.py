"""Whatever bytes come, in whatever reads, handlers see the same requests as with aiohttp's parser alone."""

import asyncio
import contextlib
import random

import pytest
from aiohttp import web

from steadycast.formats.cmcd import parse_cmcd
from steadycast.server.dispatch import Dispatcher
from tests.server.rig import until

CONNECTIONS_A_SEED = 100
SMUGGLED = b"GET /smuggled HTTP/1.1\r\nHost: x\r\n\r\n"
ODD_TARGETS = [
    b"/a b",
    b"/a\tb",
    b"/\x7f",
    b"/\xc3\xa9",
    b"//x/y",
    b"/a#b",
    b"/a?",
    b"/%zz",
    b"*",
    b"http://x/a",
]
ODD_TARGETS += [b'/"<>\\^`{|}', b"/?CMCD=bl%3D9", b"/a?#", b"/" + b"a" * 7999, b"/" + b"a" * 17000]
ODD_STARTS = [
    b"GET  %s HTTP/1.1",
    b"GET %s  HTTP/1.1",
    b"GET %s HTTP/1.1 ",
    b"GET %s HTTP/1.0",
    b"get %s HTTP/1.1",
]
ODD_STARTS += [
    b"\r\nGET %s HTTP/1.1",
    b"HEAD %s HTTP/1.1",
    b"GET\t%s HTTP/1.1",
    b"GET %s HTTP/1.1\nCookie: b",
]
ODD_LINES = [
    b"CMCD-Request:bl=5",
    b"cmcd-request:   bl=6  ",
    b"CMCD-Request:\tbl=7\t",
    b"CMCD-Request : bl=8",
    b" CMCD-Request: bl=9",
    b"CMCD-Request: bl=1\r\n ,mtp=2",
    b"CMCD-Request: bl=1\nCookie: b",
    b"CMCD-Request: bl=1\rCookie: b",
    b"CMCD-Request: bl=1\x00",
    b"CMCD-Object:",
    b"CMCD-Status: bs\r\nCMCD-Request: bl=3",
    b"CMCD-Status: bl=4\r\nCMCD-Request: bl=3",
    b"CMCD-Request: bl=2 \r\nCMCD-Request: mtp=3",
    b'CMCD-Session: sid="a b" ',
    b"CMCD-Other: 1",
    b"\r\n".join([b"CMCD-Object: d=1"] * 200),
    b"Cookie: b",
    b"Connection: close",
    b"Connection: upgrade\r\nUpgrade: websocket",
    b"Content-Length: 0",
    b"",
]


def request(chance, oddness):
    def pick(usual, odd):
        return chance.choice(odd) if chance.random() < oddness else usual

    head = [
        pick(b"GET %s HTTP/1.1", ODD_STARTS) % pick(b"/%d" % chance.randrange(99), ODD_TARGETS),
        b"Host: x",
    ]
    for line in (b"CMCD-Request: bl=%d" % chance.randrange(9999), b"CMCD-Status: bs"):
        head.insert(chance.randint(1, len(head)), pick(line, ODD_LINES))
    framings = [
        b"\r\nContent-Length: %d\r\n\r\n%s" % (len(SMUGGLED), SMUGGLED),
        b"\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(SMUGGLED), SMUGGLED),
        b"\r\n\r\n\r\n",
        b"\n\n",
    ]
    return b"\r\n".join(head) + pick(b"\r\n\r\n", framings)


def reads(chance):
    """Runs of plain requests, in which the short cut opens, and odd ones; some split, some pipelined."""
    out = [request(chance, 0) for _ in range(3)]
    for _ in range(12):
        data, luck = request(chance, chance.choice((0, 0, 0, 0.3))), chance.random()
        if luck < 0.06:
            at = chance.choice((chance.randrange(1, len(data)), data.find(b"\r\n\r\n") + 4))
            out += filter(None, (data[:at], data[at:]))
        elif luck < 0.12:
            out[-1] += data
        else:
            out.append(data)
    return out


def turns_after(piece, chance):
    """How long the loop runs before the next read, which may so come while a handler is busy."""
    # aiohttp joins the reads that follow an Upgrade until it is answered, so there timing alone would differ.
    return 60 if b"Upgrade" in piece else chance.choice((0, 1, 12, 12, 12, 12))


def to_aiohttp(connection, data):
    connection.repeats.stop()
    web.RequestHandler.data_received(connection, data)


class Listener:
    """Stands in for the handlers, and notes all that they could tell about each request."""

    def __init__(self, rig):
        self.rig, self.heard, self.connection, self.last, self.short_cuts = rig, [], None, None, 0

    async def dispatch(self, responder):
        self.connection, request = responder.connection, responder.request
        self.short_cuts += request is self.last
        self.last, body = request, bytearray()
        headers = [item for item in responder.headers.items() if not item[0].lower().startswith("cmcd-")]
        said = parse_cmcd(responder.cmcd())
        self.heard.append((request.method, request.version, responder.target, headers, said, body))
        body += await request.content.read()
        await responder.send("relayed", 204, "", ())

    async def hear(self, pieces, feed):
        """The reads are handed to a real connection, so that the kernel cannot join or split them."""
        self.connection, self.heard = None, []
        _, writer = await asyncio.open_connection(*self.rig.server.listen)
        with contextlib.closing(writer):
            writer.write(b"GET /first HTTP/1.1\r\nHost: x\r\n\r\n")
            await until(lambda: self.connection, every_s=0)
            self.heard = heard = []
            for piece, turns in pieces:
                if self.connection.transport is not None and not self.connection.transport.is_closing():
                    feed(self.connection, piece)
                for _ in range(turns):
                    await asyncio.sleep(0)
            for _ in range(100):
                await asyncio.sleep(0)
            return heard, self.connection.transport is None


@pytest.mark.parametrize("seed", range(3))
async def test_the_short_cut_and_aiohttps_parser_agree(rig, monkeypatch, seed):
    chance, listener = random.Random(seed), Listener(rig)
    monkeypatch.setattr(Dispatcher, "dispatch", listener.dispatch)
    for _ in range(CONNECTIONS_A_SEED):
        pieces = [(piece, turns_after(piece, chance)) for piece in reads(chance)]
        ours = await listener.hear(pieces, lambda connection, data: connection.data_received(data))
        assert ours == await listener.hear(pieces, to_aiohttp), pieces
    assert listener.short_cuts > CONNECTIONS_A_SEED
