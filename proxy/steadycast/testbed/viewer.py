"""A player without a decoder: it fetches video over real HTTP, and plays it out of a modelled buffer.

playback = await Viewer(mpd_url, buffer_s=20).watch(duration_s=60)
"""

import asyncio
import socket
import time
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import aiohttp
import http_sf
from yarl import URL

from steadycast.errors import SteadycastError
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import Representation
from steadycast.testbed.ladders import Rungs
from steadycast.testbed.site import LOOPBACK, Site
from steadycast.testbed.viewing import Download, Playback, Stall

_ATTEMPTS = 4  # dash.js gives a segment as many
_RETRY_S = 1.0
_KEEP_ALIVE_S = 300  # as Chromium
_RECONSIDER_S = 0.5
_RATE_SAMPLES = 3
_RATE_MARGIN = 0.9


class Algorithm:
    """A player's own rate adaptation. This one takes the highest rung that recent downloads would carry."""

    def __init__(self, start_bps: float = 0) -> None:
        self._assumed_bps = start_bps  # until there is a download

    def choose(self, segment: int, bitrates_bps: Sequence[int], playback: Playback) -> int:
        budget_bps = _RATE_MARGIN * (_recent_bps(playback) or self._assumed_bps)
        return max((rung for rung, bitrate in enumerate(bitrates_bps) if bitrate <= budget_bps), default=0)

    def reconsider(self, size_bytes: int, elapsed_s: float, playback: Playback) -> int | None:
        """Called during a download with what has come of it: a rung to start again with, or None."""
        return None


def _recent_bps(playback: Playback) -> float:
    recent = playback.downloads[-_RATE_SAMPLES:]
    spent_s = sum(download.finished_s - download.requested_s for download in recent)
    return 8 * sum(download.size_bytes for download in recent) / spent_s if spent_s else 0.0


class Viewer:
    """It plays from the first segment's arrival, and asks for the next whenever that would fit `buffer_s`.

    It plays the first video set of a static MPD or an HLS title on demand. With `cmcd` None, it reports if
    an MPD asks.
    """

    def __init__(
        self,
        url: str,
        *,
        buffer_s: float = 30,
        cmcd: bool | None = True,
        algorithm: Algorithm | None = None,
        site: Site = LOOPBACK,
    ) -> None:
        self._url, self._capacity_s, self._cmcd = url, buffer_s, cmcd
        self._algorithm = algorithm or Algorithm()
        self._site = site
        self._inits: set[str] = set()
        self._body_bytes = 0  # of the response that is arriving
        self._session_id = str(uuid.uuid4())
        self._seen = Playback()
        self._zero = time.monotonic()
        self._stopped_s: float | None = None
        self._media_s = 0.0  # downloaded so far
        self._empty_at_s: float | None = None  # when the buffer runs out, or ran out
        self._has_all = False
        self._stalls_reported = 0

    def playback(self) -> Playback:
        """What has happened up to now. Its list of downloads is the viewer's own, and grows."""
        now_s = self._now_s()
        left_s = 0.0 if self._empty_at_s is None else self._empty_at_s - now_s
        stalls = self._seen.stalls
        if left_s < 0 and not self._has_all:
            stalls = [*stalls, Stall(now_s + left_s, -left_s)]
        buffer_s = max(left_s, 0.0)
        return replace(
            self._seen,
            elapsed_s=now_s,
            position_s=self._media_s - buffer_s,
            buffer_s=buffer_s,
            buffered=[(self._media_s - buffer_s, self._media_s)] if buffer_s else [],
            ended=self._has_all and not buffer_s,
            stalls=stalls,
        )

    async def watch(self, duration_s: float | None = None) -> Playback:
        """Plays until the end, an error, or `duration_s` of real time. Errors are in the result."""
        self._zero = time.monotonic()
        limit = asyncio.timeout(duration_s)
        connector = aiohttp.TCPConnector(
            keepalive_timeout=_KEEP_ALIVE_S,
            socket_factory=lambda found: self._site.new_socket(socket.AddressFamily(found[0])),
        )
        try:
            async with (
                limit,
                aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout()) as session,
            ):
                await self._play(session)
        except (SteadycastError, TimeoutError) as error:
            if not limit.expired():
                self._seen.errors.append(str(error))
        finally:
            self._stopped_s = self._now_s()
        return self.playback()

    def _now_s(self) -> float:
        return time.monotonic() - self._zero if self._stopped_s is None else self._stopped_s

    async def _play(self, session: aiohttp.ClientSession) -> None:
        rungs = await self._rungs(session)
        first = self._algorithm.choose(0, rungs.bitrates_bps, self.playback())
        segments = (await rungs.open(first)).segments
        assert segments and segments.count is not None
        for segment in range(segments.count):
            duration_s = segments.timeline.duration_s(segment)
            await asyncio.sleep(self.playback().buffer_s - max(self._capacity_s - duration_s, 0))
            rung: int | None = (
                self._algorithm.choose(segment, rungs.bitrates_bps, self.playback()) if segment else first
            )
            while rung is not None:
                rung = await self._download(session, await rungs.open(rung), segment, duration_s)
        self._has_all = True
        while not (playback := self.playback()).ended:
            await asyncio.sleep(playback.buffer_s)

    async def _download(
        self, session: aiohttp.ClientSession, one: Representation, segment: int, duration_s: float
    ) -> int | None:
        """None once the segment is here, or the rung for which it was abandoned."""
        if one.init and one.id not in self._inits:
            await self._fetch(session, one.init, self._report("i", one, None))
            self._inits.add(one.id)
        locator = one.segments.locator(segment) if one.segments else None
        if locator is None:
            raise SteadycastError(f"Representation {one.id} has no segment {segment}")
        requested_s, self._body_bytes = self._now_s(), 0
        fetch = asyncio.create_task(self._fetch(session, locator, self._report("v", one, duration_s)))
        try:
            while not (await asyncio.wait([fetch], timeout=_RECONSIDER_S))[0]:
                elapsed_s = self._now_s() - requested_s
                if (
                    rung := self._algorithm.reconsider(self._body_bytes, elapsed_s, self.playback())
                ) is not None:
                    return rung
        finally:
            fetch.cancel()
            await asyncio.gather(fetch, return_exceptions=True)
        response, body = fetch.result()
        self._arrived(locator.url, response, len(body), requested_s, duration_s)
        return None

    async def _rungs(self, session: aiohttp.ClientSession) -> Rungs:
        async def fetch(url: str) -> tuple[bytes, str]:
            response, body = await self._fetch(session, Locator(url), {})
            return body, str(response.url)

        body, url = await fetch(self._url)
        if self._cmcd is None:
            self._cmcd = b"ClientDataReporting" in body
        return Rungs(body, url, fetch)

    def _arrived(
        self, url: str, response: aiohttp.ClientResponse, size: int, requested_s: float, duration_s: float
    ) -> None:
        before = self.playback()
        now_s, served = before.elapsed_s, response.headers.get("Steadycast-Representation")
        self._seen.stalls = before.stalls
        moment = now_s, before.buffer_s, before.position_s
        self._seen.downloads.append(Download(url, "video", served, self._media_s, size, requested_s, *moment))
        if self._seen.startup_s is None:
            self._seen.startup_s = now_s
        self._media_s += duration_s
        self._empty_at_s = now_s + before.buffer_s + duration_s

    def _report(self, kind: str, one: Representation, duration_s: float | None) -> dict[str, str]:
        """CMCD version 1, in headers."""
        if not self._cmcd:
            return {}
        playback = self.playback()
        request: dict[str, int | bool] = {"bl": 100 * round(10 * playback.buffer_s)}
        if throughput_bps := _recent_bps(playback):
            request["mtp"] = 100 * round(throughput_bps / 100_000)
        if not playback.buffer_s:
            request["su"] = True
        media = {"br": one.bandwidth_bps // 1000, "d": round(1000 * (duration_s or 0))}
        headers: dict[str, Any] = {
            "CMCD-Request": request,
            "CMCD-Object": {**media, "ot": http_sf.Token(kind)},
            "CMCD-Session": {"sid": self._session_id},
        }
        if duration_s and len(playback.stalls) > self._stalls_reported:
            self._stalls_reported = len(playback.stalls)
            headers["CMCD-Status"] = {"bs": True}
        return {name: http_sf.ser(value) for name, value in headers.items()}

    async def _fetch(
        self, session: aiohttp.ClientSession, locator: Locator, headers: dict[str, str]
    ) -> tuple[aiohttp.ClientResponse, bytes]:
        if locator.byte_range:
            headers["Range"] = "bytes={}-{}".format(*locator.byte_range)
        for attempt in range(_ATTEMPTS):
            await asyncio.sleep(_RETRY_S if attempt else 0)
            try:
                async with session.get(URL(locator.url, encoded=True), headers=headers) as response:
                    chunks, self._body_bytes = [], 0
                    async for chunk in response.content.iter_any():
                        chunks.append(chunk)
                        self._body_bytes += len(chunk)
            except aiohttp.ClientError as error:
                cause = str(error) or type(error).__name__
                self._seen.failures.append(f"{locator.url}: {cause}")
                continue
            if response.ok:
                return response, b"".join(chunks)
            cause = f"status {response.status}"
            self._seen.failures.append(f"{locator.url}: {cause}")
            if response.status < 500:
                break
        raise SteadycastError(f"{locator.url}: {cause}")
