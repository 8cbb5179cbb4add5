"""Requests that repeat their connection's headers skip aiohttp's parser, and nobody can tell."""

import asyncio
import contextlib
import random
import re

import pytest
from aiohttp import web

from steadycast.formats.cmcd import Cmcd, parse_cmcd
from steadycast.server.dispatch import Dispatcher
from steadycast.server.http import repeats
from tests.server.rig import rigged, until


@pytest.fixture
def parsed(monkeypatch):
    """The targets of the requests that aiohttp parsed."""
    targets, begin = [], repeats.Repeats.begin

    def spy(self, request):
        targets.append(request.raw_path)
        begin(self, request)

    monkeypatch.setattr(repeats.Repeats, "begin", spy)
    return targets


async def echo(request):
    said = f"{request.method} {request.raw_path} {request.headers.get('Cookie')}".encode()
    return web.Response(body=said + await request.read(), headers={"Cache-Control": "no-store"})


def get(target, cookie="a", lines=""):
    return f"GET {target} HTTP/1.1\r\nHost: x\r\n{lines}Cookie: {cookie}\r\n\r\n".encode()


@contextlib.asynccontextmanager
async def connected(rig):
    """Gives a function that sends each piece in a packet of its own, and reads so many bodies."""
    rig.origin.scripts.setdefault("*", echo)
    reader, writer = await asyncio.open_connection(*rig.server.listen)

    async def ask(*pieces, answers=1):
        bodies = []
        async with asyncio.timeout(20):
            for piece in pieces:
                writer.write(piece)
                await asyncio.sleep(0.002)
            for _ in range(answers):
                head = await reader.readuntil(b"\r\n\r\n")
                bodies.append(await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1])))
        return bodies

    ask.reader, ask.writer = reader, writer
    with contextlib.closing(writer):
        yield ask


async def settle_in(ask):
    for number in range(3):
        assert await ask(get(f"/{number}")) == [f"GET /{number} a".encode()]


async def test_only_the_first_of_a_run_is_parsed(rig, parsed):
    async with connected(rig) as ask:
        await settle_in(ask)
        assert await ask(get("/a%2Fb?x=[1]&CMCD=bl%3D5")) == [b"GET /a%2Fb?x=[1] a"]
    assert parsed == ["/0"]


async def test_a_request_with_other_headers_never_inherits_the_last_ones(rig):
    async with connected(rig) as ask:
        await settle_in(ask)
        assert await ask(get("/x", "b")) == [b"GET /x b"]
        assert await ask(b"GET /y HTTP/1.1\r\nHost: x\r\n\r\n") == [b"GET /y None"]
        assert await ask(get("/z")) == [b"GET /z a"]


async def test_each_repeat_has_its_own_cmcd_headers(rig, parsed, monkeypatch):
    heard, dispatch = [], Dispatcher.dispatch

    def spy(self, exchange):
        heard.append(parse_cmcd(exchange.cmcd()))
        return dispatch(self, exchange)

    monkeypatch.setattr(Dispatcher, "dispatch", spy)
    said = [
        ("CMCD-Request: bl=1000\r\n", Cmcd(1)),
        ("CMCD-Request: bl=2000\r\n", Cmcd(2)),
        ("CMCD-Status: bs\r\ncmcd-request:bl=3000,mtp=5 \r\n", Cmcd(3, 5000, starved=True)),
        ("", Cmcd()),
        ('CMCD-Session: sid="a"\r\nCMCD-Object:\r\n', Cmcd(session_id="a")),
        ("CMCD-Request: bl=4000,é\r\n", Cmcd(4)),
    ]
    async with connected(rig) as ask:
        for number, (lines, _) in enumerate(said):
            assert await ask(get(f"/{number}", lines=lines)) == [f"GET /{number} a".encode()]
    assert heard == [report for _, report in said]
    assert parsed == ["/0", "/5"]


async def test_a_cmcd_line_after_the_head_is_not_part_of_it(rig):
    async with connected(rig) as ask:
        await settle_in(ask)
        ask.writer.write(get("/x") + b"CMCD-Request: bl=1\r\n")
        async with asyncio.timeout(20):
            assert b" 400 " in await ask.reader.read()


async def test_a_body_that_looks_like_a_repeat_is_a_body(rig):
    body = get("/smuggled")
    async with connected(rig) as ask:
        await settle_in(ask)
        post = b"POST /p HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % len(body)
        assert await ask(post, body) == [b"POST /p None" + body]
        carrier = b"GET /c HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % len(body)
        for _ in range(3):
            assert await ask(carrier) == [b"GET /c None"]
            await ask(body, answers=0)
        assert await ask(get("/after")) == [b"GET /after a"]
    assert not rig.origin.asked("smuggled")


@pytest.mark.parametrize("target", ["/a b", "/a\x01", "/" + "a" * 20000])
async def test_a_malformed_target_is_refused_within_a_run_too(rig, target):
    async with connected(rig) as ask:
        await settle_in(ask)
        ask.writer.write(get(target))
        assert b" 400 " in await ask.reader.readline()


@pytest.mark.parametrize("seed", range(8))
async def test_answers_keep_their_order_however_requests_are_cut_into_packets(rig, seed):
    chance = random.Random(seed)
    async with connected(rig) as ask:
        await settle_in(ask)
        for turn in range(12):
            asked = [(f"/{turn}-{at}", chance.choice("aaab")) for at in range(chance.choice((1, 1, 2, 3)))]
            pieces = [get(*one) for one in asked]
            if chance.random() < 0.15:
                whole = b"".join(pieces)
                at = chance.randrange(len(whole))
                pieces = [whole[:at], whole[at:]]
            expected = [f"GET {target} {cookie}".encode() for target, cookie in asked]
            assert await ask(*pieces, answers=len(asked)) == expected


async def test_an_idle_connection_goes_back_to_aiohttp_and_stays_open(rig, parsed, monkeypatch):
    monkeypatch.setattr(repeats, "_SPELL_S", 0.05)
    async with connected(rig) as ask:
        await settle_in(ask)
        await asyncio.sleep(0.1)
        assert await ask(get("/later")) == [b"GET /later a"]
    assert parsed[-1] == "/later"


async def test_a_stop_finishes_an_open_repeat_and_does_not_wait_for_the_next():
    async def slow(request):
        await asyncio.sleep(0.3)
        return await echo(request)

    async with contextlib.AsyncExitStack() as connections, asyncio.timeout(20):
        async with rigged(limits={"drain_s": 120}) as rig:
            rig.origin.scripts["slow"] = slow
            idle, busy = [await connections.enter_async_context(connected(rig)) for _ in range(2)]
            await settle_in(idle), await settle_in(busy)
            await busy(get("/slow"), answers=0)
            await until(lambda: rig.origin.asked("slow"))
        assert await busy() == [b"GET /slow a"]
        assert (await idle.reader.read(), await busy.reader.read()) == (b"", b"")
