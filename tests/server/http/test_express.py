"""Repeated requests for cached segments are answered without their handler, and nobody can tell."""

import asyncio
import contextlib
import json
import re
import socket
import sys

import pytest

from benchmarks.noise_title import make_files, switched
from steadycast.server.handlers.steps.sending import Sender
from steadycast.server.http.repeats import Repeats
from tests.server.rig import SEGMENTS, rigged, title_files, until


@pytest.fixture
def woken(monkeypatch):
    """Has an entry for each repeat that was left to its handler."""
    left, wake = [], Repeats.wake

    def spy(self):
        if self.rest:
            left.append(True)
        wake(self)

    monkeypatch.setattr(Repeats, "wake", spy)
    return left


class Player:
    def __init__(self, rig, url, reader, writer):
        self.rig, self.url, self.reader, self.writer = rig, url, reader, writer

    def ask(self, number, lines=""):
        target = f"{self.rig.url(self.url(number)).raw_path}?CMCD=bl%3D{1000 * number}"
        self.writer.write(f"GET {target} HTTP/1.1\r\nHost: x\r\nOrigin: http://page\r\n{lines}\r\n".encode())

    async def answer(self):
        async with asyncio.timeout(20):
            head = await self.reader.readuntil(b"\r\n\r\n")
            body = await self.reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
        return re.sub(rb"\r\nDate: [^\r]*", b"", head), body

    async def get(self, number, lines=""):
        self.ask(number, lines)
        return await self.answer()


@contextlib.asynccontextmanager
async def playing(rig, receive_bytes=0):
    url, connection = await rig.join(), socket.socket()
    if receive_bytes:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_bytes)
    connection.connect(tuple(rig.server.listen))
    reader, writer = await asyncio.open_connection(sock=connection)
    with contextlib.closing(writer):
        yield Player(rig, url, reader, writer)


async def play_slowly(rig, numbers):
    """With other headers each time, so that every request goes to a handler."""
    async with playing(rig) as player:
        return [await player.get(number, f"Accept: {number}\r\n") for number in (0, *numbers)]


async def test_it_answers_counts_and_logs_as_the_handler_does(woken, tmp_path):
    numbers, log = range(1, SEGMENTS + 1), tmp_path / "access.log"
    async with rigged(access_log={"path": log, "format": "json"}) as rig:
        turns = iter([0, 2, 1] * 100)
        rig.force(lambda: next(turns))
        await play_slowly(rig, numbers)
        expected = await play_slowly(rig, numbers)
        async with playing(rig) as player:
            woken.clear()
            assert [await player.get(number) for number in (0, *numbers)] == expected
        await until(lambda: not rig.server.meters.open)
        *_, slow, fast = rig.proxy.controller.viewers(0.0)
        assert (fast.segments, fast.quality_mean, fast.buffer_reported) == (SEGMENTS, slow.quality_mean, True)
    assert expected[2][1] == switched(title_files(), 2, 2)
    assert len(woken) <= SEGMENTS // 3  # for bodies that asyncio's transport would copy
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    told = [[line[name] for name in ("status", "sent_bytes", "rung", "cache", "complete")] for line in lines]
    assert len(told) == 3 * (SEGMENTS + 2)
    assert told[-SEGMENTS:] == told[-2 * SEGMENTS - 2 : -SEGMENTS - 2]


async def test_a_rung_that_is_not_cached_is_fetched_without_a_second_decision(rig, woken):
    rig.force(lambda: 0)
    await play_slowly(rig, (1, 2, 3))
    decided = []
    rig.force(lambda: decided.append(1) or 1)
    async with playing(rig) as player:
        woken.clear()
        for number in (1, 2, 3):
            assert (await player.get(number))[1] == switched(title_files(), 1, number)
    assert (len(decided), len(woken)) == (3, 2)


async def test_a_hold_is_kept_and_its_last_decision_is_sent(rig):
    rig.force(lambda: 0)
    await play_slowly(rig, (1, 2))
    async with playing(rig) as player:
        await player.get(1)
        choose, plan = rig.proxy.controller.choose, [(0, 0.05), (1, 0.0)]

        def holding(*arguments):
            rung, hold_s = plan.pop(0)
            return choose(*arguments)._replace(rung=rung, hold_s=hold_s)

        rig.proxy.controller.choose = holding
        assert (await player.get(2))[1] == switched(title_files(), 1, 2)
    assert rig.tally.held_s == 0.05


async def test_what_is_read_while_a_repeat_waits_for_its_turn_is_answered_after_it(rig, monkeypatch):
    rig.force(lambda: 0)
    await play_slowly(rig, (1, 2, 3))
    async with playing(rig) as player:
        await player.get(1)
        ours, connections = (
            player.writer.get_extra_info("sockname"),
            rig.server.acceptor._listener.connections,
        )
        (connection,) = (one for one in connections if one.transport.get_extra_info("peername") == ours)
        monkeypatch.setattr(player.writer, "write", connection.data_received)  # two reads in one turn
        player.ask(2)
        player.ask(3)
        bodies = [(await player.answer())[1] for _ in range(2)]
    assert bodies == [switched(title_files(), 0, number) for number in (2, 3)]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a socket whose buffers fill")
@pytest.mark.parametrize("size_bytes", [120_000, 600_000])  # from memory, and from the kernel's pages
async def test_a_slow_player_gets_every_byte_and_one_that_leaves_is_counted_once(size_bytes):
    files = make_files((size_bytes, size_bytes + 1), 2, table=False)
    async with rigged(steer={"link_estimate": "portable"}) as rig:
        rig.origin.files = files
        rig.force(lambda: 0)
        async with playing(rig, receive_bytes=4096) as player:
            for number in (1, 2) * 10:
                assert (await player.get(number))[1] == switched(files, 0, number)
            player.writer.transport.pause_reading()
            player.ask(1)
            await until(lambda: rig.tally.responses["switched", 200] == 21)
            player.writer.transport.abort()
        await until(lambda: rig.tally.cut_responses["player"])
        assert rig.tally.cut_responses == {"player": 1}
        assert not any(viewer.transfers for viewer in rig.proxy.controller._viewers.values())


async def test_a_fault_costs_one_request_and_not_the_others_of_its_turn(rig, monkeypatch):
    rig.force(lambda: 0)
    await play_slowly(rig, (1, 2, 3))
    async with playing(rig) as unlucky, playing(rig) as other:
        await unlucky.get(1), await other.get(1)
        start, faults = Sender.start, [KeyError()]

        def failing(self, responder, binding, asked, *others):
            if faults and "-2.m4s" in asked.url:
                raise faults.pop()
            return start(self, responder, binding, asked, *others)

        monkeypatch.setattr(Sender, "start", failing)
        unlucky.ask(2)
        other.ask(3)
        assert b" 500 " in (await unlucky.answer())[0]
        assert (await other.answer())[1] == switched(title_files(), 0, 3)
        assert (await unlucky.get(2))[1] == switched(title_files(), 0, 2)
    assert rig.tally.fallbacks.pop("internal_error") == 1
