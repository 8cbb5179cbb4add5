"""Runs `steadycast serve` as a subprocess, and reads its admin port.

async with run_proxy(origin.url, {"groups.by": "url"}) as proxy:
    ...  # proxy.url + "/manifest.mpd"; await proxy.metrics(); proxy.log()
"""

import asyncio
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from steadycast.address import Address
from steadycast.errors import SteadycastError
from steadycast.testbed.shaping_relay import relay
from steadycast.testbed.site import ANY_PORT, LOOPBACK, Site, address_of

_START_TIMEOUT_S = 90  # importing numpy and scipy from a cold disk on a busy machine
_STOP_TIMEOUT_S = 15
_START_ATTEMPTS = 3  # a port found free can be taken before the proxy binds it
_POLL_S = 0.05
_LOG_TAIL_LINES = 12


@dataclass(frozen=True, slots=True)
class Metrics:
    samples: tuple[Sample, ...]

    def values(self, name: str, **labels: str) -> list[float]:
        return [s.value for s in self.samples if s.name == name and labels.items() <= s.labels.items()]

    def total(self, name: str, **labels: str) -> float:
        """The sum over the series that have these labels. Raises KeyError if there is none."""
        values = self.values(name, **labels)
        if not values:
            raise KeyError(f"no series {name} with {labels}")
        return sum(values)


@dataclass(frozen=True, slots=True)
class Proxy:
    address: Address  # at its site
    admin: Address  # on this machine, whatever the site
    process: subprocess.Popen[bytes]
    log_path: Path
    session: aiohttp.ClientSession

    @property
    def url(self) -> str:
        return self.address.url

    @property
    def admin_url(self) -> str:
        return self.admin.url

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def check_running(self) -> None:
        if self.process.poll() is not None:
            tail = "\n".join(self.log().strip().splitlines()[-_LOG_TAIL_LINES:])
            raise SteadycastError(f"the proxy stopped with status {self.process.returncode}: {tail}")

    async def metrics(self) -> Metrics:
        families = text_string_to_metric_families(await self._get("/metrics"))
        return Metrics(tuple(sample for family in families for sample in family.samples))

    async def api(self, path: str) -> Any:
        """The JSON at a path on the admin port, such as `/api/groups`."""
        return json.loads(await self._get(path))

    async def stop(self) -> int:
        """Asks it to stop, kills it if it does not, and returns its exit status."""
        self.process.terminate()
        deadline = time.monotonic() + _STOP_TIMEOUT_S
        try:
            while self.process.poll() is None and time.monotonic() < deadline:
                await asyncio.sleep(_POLL_S)
        finally:
            self.process.kill()
        return self.process.wait()

    async def wait_until_healthy(self) -> None:
        deadline = time.monotonic() + _START_TIMEOUT_S
        while time.monotonic() < deadline:
            self.check_running()
            try:
                await self._get("/healthz")
            except (aiohttp.ClientError, TimeoutError):
                await asyncio.sleep(_POLL_S)
            else:
                return
        raise SteadycastError(f"the proxy did not answer on {self.admin} within {_START_TIMEOUT_S} s")

    async def _get(self, path: str) -> str:
        async with self.session.get(self.admin_url + path, raise_for_status=True) as response:
            return await response.text()


@asynccontextmanager
async def run_proxy(
    origin_url: str,
    settings: Mapping[str, object] | None = None,
    *,
    arguments: Sequence[str] = (),
    environment: Mapping[str, str] | None = None,
    listen: Address | None = None,
    admin: Address | None = None,
    site: Site = LOOPBACK,
) -> AsyncIterator[Proxy]:
    """Each setting becomes `--set key=value`. Ports are free ones unless given."""
    command = [sys.executable, "-m", "steadycast", "serve", "--origin", origin_url, *arguments]
    for key, value in (settings or {}).items():
        command += ["--set", f"{key}={value if isinstance(value, str) else json.dumps(value)}"]
    variables = {**os.environ, **(environment or {})}
    for attempts_left in reversed(range(_START_ATTEMPTS)):
        async with AsyncExitStack() as stack:
            proxy = await _start(stack, command, variables, listen, admin, site)
            try:
                await proxy.wait_until_healthy()
            except SteadycastError:
                if attempts_left and "in use" in proxy.log():
                    continue
                raise
            yield proxy
            return


async def _start(
    stack: AsyncExitStack,
    command: list[str],
    variables: dict[str, str],
    listen: Address | None,
    admin: Address | None,
    site: Site,
) -> Proxy:
    with site.listen(listen) as first, site.listen(admin if site is LOOPBACK else ANY_PORT) as second:
        address, own_admin = address_of(first), address_of(second)
    if site is LOOPBACK:
        admin = own_admin
    else:
        admin = await stack.enter_async_context(relay(own_admin, site=site, listen=admin))
    log_path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="steadycast-"))) / "proxy.log"
    session = await stack.enter_async_context(aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(30)))
    command = [*command, "--listen", str(address), "--admin", str(own_admin)]
    lifeline, our_end = os.pipe()
    stack.callback(os.close, our_end)
    stack.callback(os.close, lifeline)
    with log_path.open("wb") as log:
        process = site.run(
            lambda: subprocess.Popen(command, stdin=lifeline, stdout=log, stderr=log, env=variables)
        )
    _terminate_on_hangup(lifeline, process.pid)
    proxy = Proxy(address, admin, process, log_path, session)
    stack.push_async_callback(proxy.stop)
    return proxy


def _terminate_on_hangup(pipe: int, pid: int) -> None:
    """Has the kernel send SIGTERM when the pipe's other end closes, as it does even if we are killed."""
    if sys.platform == "linux":
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETOWN, pid)
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGTERM)
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
