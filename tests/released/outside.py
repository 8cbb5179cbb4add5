"""The product as a user meets it: commands and HTTP. All of this runs against any release."""

import asyncio
import os
import re
import shutil
import subprocess
import sys
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import aiohttp
from aiohttp import web

KEPT = Path(__file__).parent / "kept"
RUNGS, SEGMENTS = ("0", "1", "2"), 4
# The store knows a title by its URL, so its origin must be where it was: on a port below the ephemeral ones.
STORE_PORT = 28411
_PATIENCE_S = 60


def _environment():
    own = {name: value for name, value in os.environ.items() if not name.startswith("STEADYCAST_")}
    return {**own, "COLUMNS": "200", "NO_COLOR": "1"}


async def steadycast(*arguments):
    """The standard output of a command that succeeds."""
    command = [sys.executable, "-m", "steadycast", *map(str, arguments)]
    done = await asyncio.to_thread(
        subprocess.run, command, capture_output=True, text=True, env=_environment(), timeout=_PATIENCE_S
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


async def eventually(look, what):
    for _ in range(_PATIENCE_S * 20):
        if found := await look():
            return found
        await asyncio.sleep(0.05)
    raise AssertionError(f"waited in vain for {what}")


@asynccontextmanager
async def origin(folder, port=0):
    """Serves `templated`, `ranged` (SegmentBase) and `tabled`, which is `templated` with a quality table."""
    site = shutil.copytree(KEPT / "media", folder / "site", dirs_exist_ok=True)
    shutil.copytree(site / "templated", site / "tabled", dirs_exist_ok=True)
    if (KEPT / "manifest.quality.json").exists():
        shutil.copy(KEPT / "manifest.quality.json", site / "tabled")
    app = web.Application()
    app.router.add_static("/", site)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", port).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@dataclass
class Proxy:
    url: str
    admin: str
    client: aiohttp.ClientSession

    async def get(self, url, method="GET", **headers):
        """The headers and body of a successful response. A bare path is on the players' port."""
        full = url if url.startswith("http") else self.url + url
        async with self.client.request(method, full, headers=headers, raise_for_status=True) as response:
            return response.headers, await response.read()

    async def api(self, path):
        async with self.client.get(self.admin + path, raise_for_status=True) as response:
            return await response.json()


@asynccontextmanager
async def proxy(origin_url, folder, *settings):
    """`steadycast serve`, with its store in `folder`. It measures nothing unless a setting says so."""
    command = [sys.executable, "-m", "steadycast", "serve", "--origin", origin_url]
    command += ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]
    for setting in (f"measure.store_dir={folder}", "measure.enabled=false", "groups.by=url", *settings):
        command += ["--set", setting]
    log = folder / "proxy.log"

    async def addresses():
        assert process.poll() is None, log.read_text()
        return re.search(r"serving \S+ at (http://[\d.:]+).*(http://[\d.:]+)", log.read_text())

    with log.open("w") as output, subprocess.Popen(command, stderr=output, env=_environment()) as process:
        try:
            found = await eventually(addresses, "the proxy to start")
            async with aiohttp.ClientSession() as client:
                yield Proxy(found[1], found[2], client)
        finally:
            process.terminate()
