"""Real players: dash.js, hls.js, Shaka Player, video.js and rx-player in headless Chromium, by Playwright.

async with open_browser() as browser, browser.play("shaka", url, {"cmcd": {"enabled": True}}) as player:
    await player.until(lambda playback: playback.position_s > 2)
    await player.seek(10)
    playback = await player.until_ended()
"""

import asyncio
import os
import shlex
import shutil
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiohttp import web

from steadycast.errors import SteadycastError
from steadycast.testbed.origin import serve_app
from steadycast.testbed.scripts import PlayerName, player_script
from steadycast.testbed.site import LOOPBACK, Namespace
from steadycast.testbed.viewing import Download, Playback, Stall

if TYPE_CHECKING:
    from playwright.async_api import Browser as Chromium
    from playwright.async_api import Page, Request, Response

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_FLAGS = (
    "--autoplay-policy=no-user-gesture-required",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
)
# A test stream may name any host, and none but this machine is to be contacted.
_ONLY_THIS_MACHINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"
PAGE = '<!doctype html><link rel="icon" href="data:,"><video muted width="160"></video>'
_POLL_S = 0.1
_DOWNLOADS_TOLD = 12  # in an error
_LOAD_TIMEOUT_MS = 120_000


def probe_script() -> str:
    return resources.files(__package__).joinpath("probe.js").read_text("utf-8")


def read_report(seen: dict[str, Any]) -> Playback:
    """From what the probe's `report` gives."""
    seen["downloads"] = [Download(**download) for download in seen["downloads"]]
    seen["stalls"] = [Stall(**stall) for stall in seen["stalls"]]
    seen["buffered"] = [tuple(span) for span in seen["buffered"]]
    return Playback(**seen)


class Player:
    """One playing page. In it, `window.player` is the player's own object."""

    def __init__(self, name: PlayerName, page: "Page") -> None:
        self.name, self.page = name, page
        self._page_errors: list[str] = []
        page.on("pageerror", lambda error: self._page_errors.append(f"page: {error.message}"))
        self._failures: list[str] = []
        page.on("response", self._answered)
        page.on("requestfailed", self._failed)

    def _answered(self, response: "Response") -> None:
        if response.status >= 400:
            self._failures.append(f"{response.url}: status {response.status}")

    def _failed(self, request: "Request") -> None:
        if request.failure != "net::ERR_ABORTED":  # the player's own choice
            self._failures.append(f"{request.url}: {request.failure}")

    async def start(
        self, url: str, config: Mapping[str, object] | None = None, speed: float = 1, max_height: int = 0
    ) -> None:
        """`max_height` limits the player by its own means, as on a small device."""
        given = [self.name, url, config or {}, speed, max_height]
        await self.page.evaluate("given => probe.start(...given)", given)

    async def playback(self) -> Playback:
        seen = await self.page.evaluate("probe.report()")
        seen["errors"] += self._page_errors
        return replace(read_report(seen), failures=list(self._failures))

    async def seek(self, to_s: float) -> None:
        await self.page.evaluate("to_s => probe.seek(to_s)", to_s)

    async def until(self, reached: Callable[[Playback], bool], timeout_s: float = 90) -> Playback:
        """The playback once `reached` holds or the player reports an error. Else raises TimeoutError."""
        deadline = time.monotonic() + timeout_s
        while not (reached(playback := await self.playback()) or playback.errors):
            if time.monotonic() > deadline:
                latest = replace(playback, downloads=playback.downloads[-_DOWNLOADS_TOLD:])
                raise TimeoutError(f"after {timeout_s:g} s the player is at {latest}")
            await asyncio.sleep(_POLL_S)
        return playback

    async def until_ended(self, timeout_s: float = 90) -> Playback:
        return await self.until(lambda playback: playback.ended, timeout_s)


class Browser:
    def __init__(self, chromium: "Chromium", page_url: str) -> None:
        self.chromium = chromium
        self._page_url = page_url

    @asynccontextmanager
    async def load(self, name: PlayerName) -> AsyncIterator[Player]:
        """A page with a cache of its own, whose player has yet to be started."""
        script = await player_script(name)
        async with await self.chromium.new_context(viewport={"width": 200, "height": 120}) as context:
            player = Player(name, await context.new_page())
            await player.page.goto(self._page_url, timeout=_LOAD_TIMEOUT_MS)
            await player.page.add_script_tag(path=script)
            await player.page.add_script_tag(content=probe_script())
            yield player

    @asynccontextmanager
    async def play(
        self, name: PlayerName, url: str, config: Mapping[str, object] | None = None, speed: float = 1
    ) -> AsyncIterator[Player]:
        """`config` goes to dash.js's `updateSettings`, hls.js's constructor or Shaka's `configure`."""
        async with self.load(name) as player:
            await player.start(url, config, speed)
            yield player


def find_chromium() -> str:
    named = os.environ.get("STEADYCAST_CHROMIUM")
    for program in [named] if named else _PROGRAMS:
        if path := shutil.which(program):
            return path
    raise SteadycastError(
        f"real players need Chromium, and there is no {named or 'chromium on PATH'}: "
        "install it, or name it in STEADYCAST_CHROMIUM"
    )


@contextmanager
def _launcher(program: str, namespace: Namespace | None) -> Iterator[str]:
    """Playwright starts Chromium from a process of its own, so a script has to take it into a namespace."""
    if namespace is None:
        yield program
        return
    if (nsenter := shutil.which("nsenter")) is None:
        raise SteadycastError("real players on the packet path need `nsenter`: install util-linux")
    command = shlex.join([nsenter, f"--net=/proc/{namespace.thread_id}/ns/net", program])
    with tempfile.TemporaryDirectory(prefix="steadycast-") as folder:
        script = Path(folder, "chromium")
        script.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        script.chmod(0o700)
        yield str(script)


@asynccontextmanager
async def open_browser(namespace: Namespace | None = None) -> AsyncIterator[Browser]:
    """Pages come from a port of their own, so every stream is on another origin and needs CORS."""
    try:
        from playwright.async_api import Error, async_playwright
    except ImportError as error:
        raise SteadycastError(
            'real players need Playwright: run `pip install ".[browsers]"` in the Steadycast checkout'
        ) from error

    async def blank(request: web.Request) -> web.Response:
        return web.Response(text=PAGE, content_type="text/html")

    program = find_chromium()
    app = web.Application()
    app.router.add_get("/", blank)
    # A namespace has no route out, and its servers are not on loopback.
    flags = [*_FLAGS, _ONLY_THIS_MACHINE + (", EXCLUDE 10.*" if namespace else "")]
    async with AsyncExitStack() as stack:
        address = await stack.enter_async_context(serve_app(app, site=namespace or LOOPBACK))
        launcher = stack.enter_context(_launcher(program, namespace))
        playwright = await stack.enter_async_context(async_playwright())
        try:
            # Signals are ours to handle, so that pages are closed before their browser.
            chromium = await playwright.chromium.launch(
                executable_path=launcher, args=flags, handle_sigint=False, handle_sigterm=False
            )
        except Error as error:
            raise SteadycastError(f"{program} did not start: {error.message.splitlines()[0]}") from error
        async with chromium:
            yield Browser(chromium, address.url)
