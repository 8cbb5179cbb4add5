"""A player without a decoder: it fetches video over real HTTP, and plays it out of a modelled buffer.

playback = await Viewer(mpd_url, buffer_s=20).watch(duration_s=60)
"""

import asyncio
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import aiohttp
import http_sf
from yarl import URL

from steadycast.dash.addressing import Locator
from steadycast.dash.mpd import Representation, parse_mpd
from steadycast.errors import SteadycastError
from steadycast.testbed.playback import Download, Playback, Stall

# From the next segment's position, the rungs' bitrates and the playback so far, to a rung.
Algorithm = Callable[[int, Sequence[int], Playback], int]

_ATTEMPTS = 4  # dash.js gives a segment as many
_RETRY_S = 1.0
_RATE_SAMPLES = 3
_RATE_MARGIN = 0.9


def by_throughput(segment: int, bitrates_bps: Sequence[int], playback: Playback) -> int:
    """The highest rung that recent downloads would have carried."""
    budget_bps = _RATE_MARGIN * _recent_bps(playback)
    return max((rung for rung, bitrate in enumerate(bitrates_bps) if bitrate <= budget_bps), default=0)


def _recent_bps(playback: Playback) -> float:
    recent = playback.downloads[-_RATE_SAMPLES:]
    spent_s = sum(download.finished_s - download.requested_s for download in recent)
    return 8 * sum(download.size_bytes for download in recent) / spent_s if spent_s else 0.0


class Viewer:
    """It plays from the first segment's arrival, and asks for the next whenever that would fit `buffer_s`.

    It plays the first video adaptation set of a static MPD, and never abandons a download.
    """

    def __init__(
        self, url: str, *, buffer_s: float = 30, cmcd: bool = True, algorithm: Algorithm = by_throughput
    ) -> None:
        self._url, self._capacity_s, self._cmcd, self._algorithm = url, buffer_s, cmcd, algorithm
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
        try:
            async with limit, aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as session:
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
        ladder = await self._ladder(session)
        bitrates_bps = [one.bandwidth_bps for one in ladder]
        assert ladder[0].segments and ladder[0].segments.count is not None
        timeline = ladder[0].segments.timeline
        have_init: set[int] = set()
        for segment in range(ladder[0].segments.count):
            duration_s = timeline.duration_s(segment)
            await asyncio.sleep(self.playback().buffer_s - max(self._capacity_s - duration_s, 0))
            rung = self._algorithm(segment, bitrates_bps, self.playback())
            chosen = ladder[rung]
            if chosen.init and rung not in have_init:
                await self._fetch(session, chosen.init, self._report("i", chosen, None))
                have_init.add(rung)
            locator = chosen.segments.locator(segment) if chosen.segments else None
            if locator is None:
                raise SteadycastError(f"Representation {chosen.id} has no segment {segment}")
            requested_s = self._now_s()
            response, body = await self._fetch(session, locator, self._report("v", chosen, duration_s))
            self._arrived(locator.url, response, len(body), requested_s, duration_s)
        self._has_all = True
        while not (playback := self.playback()).ended:
            await asyncio.sleep(playback.buffer_s)

    async def _ladder(self, session: aiohttp.ClientSession) -> tuple[Representation, ...]:
        response, body = await self._fetch(session, Locator(self._url), {})
        sets = parse_mpd(body, str(response.url)).sets
        ladder = next((one.representations for one in sets if one.kind == "video"), ())
        if not ladder or not ladder[0].segments or ladder[0].segments.count is None:
            raise SteadycastError(f"{self._url}: the built-in viewer needs a static MPD with video segments")
        return ladder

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
                    body = await response.read()
            except aiohttp.ClientError as error:
                cause = str(error) or type(error).__name__
                continue
            if response.ok:
                return response, body
            cause = f"status {response.status}"
            if response.status < 500:
                break
        raise SteadycastError(f"{locator.url}: {cause}")
