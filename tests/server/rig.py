"""A proxy in this process, in front of an origin whose behaviour a test can script."""

import asyncio
import atexit
import contextlib
import functools
import re
import tempfile
from dataclasses import dataclass, field

import aiohttp
from aiohttp import web
from yarl import URL

from benchmarks.noise_title import make_files
from steadycast.server.process.running import running
from steadycast.server.settings import Settings

SIZES_BYTES = (20_000, 60_000, 150_000)
SEGMENTS = 12
_SCRATCH = tempfile.TemporaryDirectory()
atexit.register(_SCRATCH.cleanup)


@functools.cache
def title_files():
    return make_files(SIZES_BYTES, SEGMENTS, table=False)


@dataclass
class Origin:
    """Serves `files` by the last part of the path, unless `scripts` has a handler for that name."""

    url: str = ""
    files: dict = field(default_factory=lambda: dict(title_files()))
    scripts: dict = field(default_factory=dict)
    headers: dict = field(default_factory=dict)
    requests: list = field(default_factory=list)

    async def handle(self, request):
        self.requests.append(request.clone())
        name = request.path.rpartition("/")[2]
        if script := self.scripts.get(name) or self.scripts.get("*"):
            return await script(request)
        return self.plain(request)

    def plain(self, request):
        name = request.path.rpartition("/")[2]
        if name not in self.files:
            return web.Response(status=404, text="no such file")
        body = self.files[name]
        headers = {"ETag": f'"{len(body)}-{hash(body):x}"', **self.headers}
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        if span := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", "")):
            first, last = int(span[1]), min(int(span[2] or len(body)), len(body) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            return web.Response(status=206, body=body[first : last + 1], headers=headers)
        return web.Response(body=body, headers=headers)

    def asked(self, name):
        return [request for request in self.requests if request.path.endswith("/" + name)]

    def answer(self, name, **arguments):
        async def script(request):
            return web.Response(**arguments)

        self.scripts[name] = script

    def break_off(self, name, *, sent_bytes, pause_s=0.0, chunked=False, hang=False):
        async def script(request):
            body = self.files[name]
            response = web.StreamResponse(headers={} if chunked else {"Content-Length": str(len(body))})
            await response.prepare(request)
            await response.write(body[: sent_bytes // 2])
            await asyncio.sleep(pause_s)
            await response.write(body[sent_bytes // 2 : sent_bytes])
            await asyncio.sleep(60 if hang else 0.05)
            request.transport.abort()
            return response

        self.scripts[name] = script


@contextlib.asynccontextmanager
async def origin_server(ssl_context=None):
    origin = Origin()
    server = web.Server(origin.handle, handler_cancellation=True, access_log=None)
    runner = web.ServerRunner(server, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=ssl_context).start()
    origin.url = f"http{'s' if ssl_context else ''}://127.0.0.1:{runner.addresses[0][1]}"
    try:
        yield origin
    finally:
        await runner.cleanup()


@dataclass
class Reply:
    status: int
    headers: object
    body: bytes

    @property
    def rung(self):
        return int(self.headers["Steadycast-Representation"])

    @property
    def text(self):
        return self.body.decode()


@dataclass
class Rig:
    origin: Origin
    server: object
    client: aiohttp.ClientSession

    @property
    def proxy(self):
        return self.server.proxy

    @property
    def tally(self):
        return self.server.proxy.tally

    def url(self, target):
        return URL(target if "://" in target[:8] else self.server.url + target, encoded=True)

    async def get(self, target, headers=None, method="GET", **arguments):
        url = self.url(target)
        async with self.client.request(
            method, url, headers=headers, allow_redirects=False, **arguments
        ) as got:
            return Reply(got.status, got.headers, await got.read())

    async def join(self, target="/manifest.mpd", headers=None):
        """Fetches an MPD as a new viewer. Returns a function from a segment's number to its URL."""
        return segment_urls((await self.get(target, headers)).text)

    async def raw(self, request):
        """Sends bytes, and returns all that comes back until the proxy closes the connection."""
        reader, writer = await asyncio.open_connection(*self.server.listen)
        writer.write(request)
        try:
            return await asyncio.wait_for(reader.read(), 20)
        finally:
            writer.close()

    def force(self, rung, **fields):
        """Makes the controller choose `rung()` wherever that is allowed, and sets the decision's `fields`."""
        controller = self.proxy.controller
        choose = functools.partial(type(controller).choose, controller)

        def forced(now_s, viewer, curves, segment, allowed):
            decision, wanted = choose(now_s, viewer, curves, segment, allowed), rung()
            return decision._replace(
                rung=wanted if wanted in allowed else decision.rung, hold_s=0.0, **fields
            )

        controller.choose = forced


def segment_urls(mpd):
    base = re.search(r"<BaseURL[^>]*>([^<]*/s[0-9a-f]{32}/[^<]*)<", mpd)[1]
    shown = re.findall(r'<Representation [^>]*?\bid="(\w+)"', mpd)[-1]
    return lambda number: f"{base}seg-{shown}-{number}.m4s" if number else f"{base}init-{shown}.mp4"


def settings_for(origin_url, **settings):
    measure = {"enabled": False, "store_mb": 0, "store_dir": _SCRATCH.name}
    quiet = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", "measure": measure}
    return Settings(**{"origin": origin_url, **quiet, **settings})


def client_session(**arguments):
    return aiohttp.ClientSession(
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        max_field_size=2**15,
        skip_auto_headers=["Accept-Encoding"],
        timeout=aiohttp.ClientTimeout(30),
        **arguments,
    )


@contextlib.asynccontextmanager
async def rigged(folder="", *, origin=None, **settings):
    async with contextlib.AsyncExitStack() as stack:
        origin = origin or await stack.enter_async_context(origin_server())
        server = await stack.enter_async_context(running(settings_for(origin.url + folder, **settings)))
        yield Rig(origin, server, await stack.enter_async_context(client_session()))
        assert server.proxy.tally.fallbacks["internal_error"] == 0


async def until(condition, timeout_s=20, every_s=0.01):
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(every_s)
