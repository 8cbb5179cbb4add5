"""Two workers in this process, each with a port of its own, so that a test can pick where a request lands."""

import asyncio
import contextlib
import os
from dataclasses import dataclass

import aiohttp
from yarl import URL

from steadycast.server.http.acceptor import accept, bind
from steadycast.server.process.running import cancel, serving
from steadycast.server.workers.desk import Desk
from steadycast.server.workers.post import Box, make_box
from steadycast.server.workers.roster import Roster
from steadycast.server.workers.usher import Usher
from tests.server.rig import Reply, client_session, origin_server, segment_urls, settings_for


@dataclass
class Worker:
    proxy: object
    usher: Usher
    desk: Desk
    port: int  # whatever connects here is read by this worker first
    shared_port: int  # here it is placed as it is accepted


@dataclass
class Pair:
    workers: list
    roster: Roster
    origin: object
    client: aiohttp.ClientSession
    scheme: str

    async def get(self, at, target, headers=None, client=None, port="port"):
        path = "/" + target.split("/", 3)[3] if "://" in target else target
        url = URL(f"{self.scheme}://127.0.0.1:{getattr(self.workers[at], port)}{path}", encoded=True)
        async with (client or self.client).get(url, headers=headers, ssl=False) as got:
            return Reply(got.status, got.headers, await got.read())

    async def fresh(self, at, target, headers=None, source="127.0.0.1", port="port"):
        """On a connection of its own."""
        async with client_session(connector=aiohttp.TCPConnector(local_addr=(source, 0))) as client:
            return await self.get(at, target, headers, client, port)

    async def join(self, at, target="/manifest.mpd", **arguments):
        return segment_urls((await self.fresh(at, target, **arguments)).text)

    def viewers(self):
        return [len(one.proxy.controller) for one in self.workers]

    def moved(self, what):
        return sum(one.usher.moved[what] for one in self.workers)


@contextlib.asynccontextmanager
async def paired(**given):
    roster, boxes, workers = Roster.create(2), [make_box(), make_box()], []
    async with contextlib.AsyncExitStack() as stack:
        for descriptor in (roster.descriptor, *boxes[0], *boxes[1]):
            stack.callback(os.close, descriptor)
        origin = await stack.enter_async_context(origin_server())
        settings = settings_for(origin.url, **given)
        for me in range(2):
            usher = Usher(settings, roster, [Box(*map(os.dup, box)) for box in boxes], me)
            stack.push_async_callback(usher.close, 1)
            server = await stack.enter_async_context(serving(settings, usher))
            usher.start(server.proxy, server.acceptor)
            stack.callback(usher.stop)
            shared = stack.enter_context(bind("127.0.0.1", 0)[0])
            stack.push_async_callback(cancel, asyncio.create_task(accept(shared, usher.accepted)))
            ports = server.acceptor.listen("127.0.0.1", 0), shared.getsockname()[1]
            workers.append(
                Worker(server.proxy, usher, Desk(server.proxy, server.metrics, usher, server), *ports)
            )
        client = await stack.enter_async_context(client_session())
        yield Pair(workers, roster, origin, client, "https" if settings.tls.certificate else "http")
        assert [one.proxy.tally.fallbacks["internal_error"] for one in workers] == [0, 0]
