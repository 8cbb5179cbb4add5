"""An origin, the proxy in this process with its choices dictated, and a tap that reads what it answers."""

import asyncio
import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import aiohttp

from steadycast.address import Address
from steadycast.server.app import Proxy
from steadycast.server.process.running import running
from steadycast.server.settings import Settings
from steadycast.testbed.origin import serve_origin

# Goes from each of four rungs to each other one.
TOUR = (0, 1, 2, 3, 0, 2, 1, 3, 2, 0, 3, 1, 0)
_REQUEST = re.compile(rb"GET ([^ ?]+)")
_NAMED = re.compile(rb"\r\nSteadycast-Representation: ([^\r]*)\r\n")


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes


@dataclass
class Stage:
    origin_url: str
    proxy: Proxy
    listen: Address  # the proxy's own, with no tap in the way
    url: str = ""
    asked: list[str] = field(default_factory=list)  # paths
    named: dict[str, str] = field(default_factory=dict)  # Steadycast-Representation by path, as first asked

    @property
    def fallbacks(self):
        return +self.proxy.tally.fallbacks

    @property
    def viewers(self):
        return list(self.proxy.controller.viewers(0.0))

    async def get(self, target, **headers):
        async with aiohttp.ClientSession() as session, session.get(self.url + target, headers=headers) as got:
            return Reply(got.status, got.headers, await got.read())

    async def treatment(self, target, **headers):
        return (await self.get(target, **headers)).headers["Steadycast-Treatment"]

    def dictate(self, pick):
        """`pick` takes a segment's index, and gives a place among the allowed rungs."""
        choose = self.proxy.controller.choose

        def dictated(now_s, viewer, curves, segment, allowed):
            decision = choose(now_s, viewer, curves, segment, allowed)
            return decision._replace(rung=allowed[pick(segment) % len(allowed)], hold_s=0.0)

        self.proxy.controller.choose = dictated


def tour(segment):
    return TOUR[segment % (len(TOUR) - 1)]


@contextlib.asynccontextmanager
async def _tapped(stage, address):
    tasks = set()

    async def carry(reader, writer, look):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(2**16):
                look(data)
                writer.write(data)

    async def connected(player_reader, player_writer):
        paths = []

        def request(data):
            if match := _REQUEST.match(data):
                paths.append(match[1].decode())
                stage.asked.append(paths[-1])

        def response(data):
            if match := _NAMED.search(data):
                stage.named[paths[-1]] = match[1].decode()

        tasks.add(asyncio.current_task())
        with contextlib.suppress(asyncio.CancelledError):
            reader, writer = await asyncio.open_connection(*address)
            await asyncio.gather(
                carry(player_reader, writer, request), carry(reader, player_writer, response)
            )

    async with await asyncio.start_server(connected, "127.0.0.1", 0) as server:
        try:
            yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


@contextlib.asynccontextmanager
async def proxied(origin_url, pick=tour, **settings):
    addresses = {"origin": origin_url, "listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    quiet = {"measure": {"enabled": False, "store_mb": 0}, "limits": {"drain_s": 0, "origin_timeout_s": 60}}
    async with running(Settings(**addresses, **quiet | settings)) as server:
        stage = Stage(origin_url, server.proxy, server.listen)
        if pick:
            stage.dictate(pick)
        async with _tapped(stage, server.listen) as stage.url:
            yield stage


@contextlib.asynccontextmanager
async def staged(folder, pick=tour, **settings):
    async with serve_origin(folder) as origin, proxied(origin.url, pick, **settings) as stage:
        yield stage
