"""A content server: files from a folder, and titles made on request, with Range, validators and CORS.

async with serve_origin(folder) as origin:
    ...  # origin.url + "/manifest.mpd"
"""

import zlib
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Protocol

from aiohttp import web

from steadycast.address import Address
from steadycast.testbed.site import LOOPBACK, Site, address_of

_TYPES = {
    ".mpd": "application/dash+xml",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".ts": "video/mp2t",
    ".mp4": "video/mp4",
    ".m4s": "video/iso.segment",
    ".json": "application/json",
}
_CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Headers": "*",
    "Access-Control-Expose-Headers": "*",
    "Access-Control-Max-Age": "7200",
    "Timing-Allow-Origin": "*",
}
_LIFETIME = "public, max-age=3600"
_STOP_WAIT_S = 0.1  # downloads in progress are cut, not drained


class Files(Protocol):
    """A folder whose files are made when asked for."""

    def read(self, name: str) -> bytes | None: ...


@dataclass(frozen=True, slots=True)
class Origin:
    address: Address
    requests: Mapping[str, int] = field(repr=False)  # how often each path that exists was asked for

    @property
    def url(self) -> str:
        return self.address.url


@asynccontextmanager
async def serve_origin(
    folder: Path | None = None, made: Mapping[str, Files] | None = None, *, site: Site = LOOPBACK
) -> AsyncIterator[Origin]:
    """`/a/b` is file `b` of `made["a"]` if there is one, else `folder/a/b`."""
    root = folder.resolve() if folder else None
    requests: dict[str, int] = {}

    async def handle(request: web.Request) -> web.StreamResponse:
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=_CORS)
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers={**_CORS, "Allow": "GET, HEAD, OPTIONS"})
        kind = _TYPES.get(PurePosixPath(request.path).suffix, "application/octet-stream")
        headers = {**_CORS, "Content-Type": kind, "Cache-Control": _LIFETIME}
        first, _, rest = request.path[1:].partition("/")
        response: web.StreamResponse
        if made and first in made and (body := made[first].read(rest)) is not None:
            response = _from_memory(request, body, headers)
            if rest.endswith(".m3u8") and response.status == 200:
                response.enable_compression()  # as real origins do; else an hour's list stalls a slow link
                response.headers["Vary"] = "Accept-Encoding"
        elif root and (path := _file_under(root, request.path[1:])):
            response = web.FileResponse(path, headers=headers)
        else:
            return web.Response(status=404, text="not found\n", headers=_CORS)
        requests[request.path] = requests.get(request.path, 0) + 1
        return response

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", handle)
    async with serve_app(app, site=site) as address:
        yield Origin(address, requests)


@asynccontextmanager
async def serve_app(
    app: web.Application, address: Address | None = None, *, site: Site = LOOPBACK
) -> AsyncIterator[Address]:
    with site.listen(address) as listener:
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=_STOP_WAIT_S)
        await runner.setup()
        try:
            bound = address_of(listener)
            await web.SockSite(runner, listener).start()
            yield bound
        finally:
            await runner.cleanup()


def _file_under(root: Path, name: str) -> Path | None:
    parts = name.split("/")
    try:
        path = root.joinpath(*parts)
        return path if ".." not in parts and "\\" not in name and path.is_file() else None
    except OSError:
        return None


def _from_memory(request: web.Request, body: bytes, headers: dict[str, str]) -> web.Response:
    tag = f'"{len(body):x}-{zlib.crc32(body):x}"'
    headers = {**headers, "ETag": tag, "Accept-Ranges": "bytes"}
    if tag in request.headers.get("If-None-Match", ""):
        return web.Response(status=304, headers=headers)
    try:
        wanted = request.http_range
    except ValueError:  # several ranges, or nonsense: a server may ignore the header
        wanted = slice(None)
    if wanted.start is None or request.headers.get("If-Range", tag) != tag:
        return web.Response(body=body, headers=headers)
    start, stop, _ = wanted.indices(len(body))
    if start >= stop:
        return web.Response(status=416, headers={**headers, "Content-Range": f"bytes */{len(body)}"})
    headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
    return web.Response(status=206, body=body[start:stop], headers=headers)
