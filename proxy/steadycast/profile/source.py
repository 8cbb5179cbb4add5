"""Opens an MPD from a file or a URL, for `steadycast profile`, and reads its ladders' segments."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import aiohttp
from yarl import URL

from steadycast.errors import SteadycastError
from steadycast.formats.dash.addressing import Locator, Segments
from steadycast.formats.dash.mpd import AdaptationSet, Representation, parse_mpd
from steadycast.formats.dash.sidx import with_index
from steadycast.formats.limits import MAX_MDAT_BYTES, MAX_MPD_BYTES, MpdError
from steadycast.formats.urls import sendable, split, without_query
from steadycast.quality.curves.curve import Rung

_TIMEOUT = aiohttp.ClientTimeout(sock_connect=15, sock_read=60)
_ALIGNED_WITHIN = 0.25  # of a segment's duration


class MissingError(SteadycastError):
    """There is no such file, or the origin answers 404."""


def is_url(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


class Reader:
    """Reads URLs, and local files only for an MPD that is itself a local file."""

    def __init__(self, session: aiohttp.ClientSession, *, local: bool) -> None:
        self._session = session
        self._local = local

    async def read(self, locator: Locator, limit_bytes: int = MAX_MDAT_BYTES) -> tuple[bytes, str]:
        """The bytes, and the URL after redirects."""
        name = without_query(locator.url)
        if path := self._path(locator):
            name, url = str(path), locator.url
            data = await asyncio.to_thread(read_file, path, locator, limit_bytes)
        elif is_url(locator.url):
            try:
                data, url = await self._download(locator, limit_bytes)
            except (aiohttp.ClientError, TimeoutError, ValueError) as error:
                raise SteadycastError(f"{name}: cannot fetch it: {str(error) or 'it timed out'}") from error
        else:
            raise SteadycastError(f"{name}: only http and https addresses are followed")
        if len(data) > limit_bytes:
            raise SteadycastError(f"{name}: it is larger than the limit of {limit_bytes >> 20} MiB")
        if locator.size_bytes not in (None, len(data)):
            raise SteadycastError(f"{name}: it ends before the byte range that the MPD names")
        return data, url

    def size(self, locator: Locator) -> int | None:
        """The size, where that needs no download."""
        path = self._path(locator)
        return locator.size_bytes or (path.stat().st_size if path and path.is_file() else None)

    def _path(self, locator: Locator) -> Path | None:
        if self._local and locator.url.startswith("file:"):
            return Path(url2pathname(urlsplit(locator.url).path))
        return None

    async def _download(self, locator: Locator, limit_bytes: int) -> tuple[bytes, str]:
        name, part = without_query(locator.url), locator.byte_range
        headers = {"Range": f"bytes={part[0]}-{part[1]}", "Accept-Encoding": "identity"} if part else {}
        async with self._session.get(URL(sendable(locator.url), encoded=True), headers=headers) as response:
            if response.status not in (200, 206):
                kind = MissingError if response.status == 404 else SteadycastError
                raise kind(f"{name}: the origin answers {response.status}")
            skip = part[0] if part and response.status == 200 else 0  # the origin ignored the Range
            wanted = min(locator.size_bytes or limit_bytes + 1, limit_bytes + 1)
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk[skip:]
                skip = max(skip - len(chunk), 0)
                if len(body) >= wanted:
                    break
            return bytes(body[:wanted]), str(response.url)


def read_file(path: Path, locator: Locator, limit_bytes: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise SteadycastError(f"{path}: it is not a file")
        with path.open("rb") as file:
            file.seek(locator.byte_range[0] if locator.byte_range else 0)
            return file.read(min(locator.size_bytes or path.stat().st_size, limit_bytes + 1))
    except FileNotFoundError:
        raise MissingError(f"{path}: no such file") from None
    except (OSError, ValueError, OverflowError) as error:
        raise SteadycastError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from error


class VideoSet:
    """One video adaptation set, whose rungs have the same segments."""

    def __init__(self, reader: Reader, found: AdaptationSet, representations: list[Representation]) -> None:
        self.name = f"period {found.period_id}, set {found.id}"
        self.period = found.period_id
        self.rungs = tuple(
            Rung(one.id, one.bandwidth_bps, one.width, one.height, one.codecs) for one in representations
        )
        self._reader = reader
        self._inits = [one.init for one in representations]
        self._init_bytes: dict[int, bytes] = {}
        self._segments = [_segments_of(one) for one in representations]
        counts = [segments.count or 0 for segments in self._segments]
        timeline = self._segments[-1].timeline
        self.duration_s = [timeline.duration_s(segment) for segment in range(min(counts))]
        if len({rung.id for rung in self.rungs}) < len(self.rungs):
            raise MpdError("two of its Representations have one id")
        if max(counts) - min(counts) > 1 or not all(map(self._aligned, self._segments)):
            raise MpdError("its Representations are not cut into the same segments")

    def _aligned(self, segments: Segments) -> bool:
        return all(
            abs(segments.timeline.duration_s(segment) - duration_s) <= _ALIGNED_WITHIN * duration_s
            for segment, duration_s in enumerate(self.duration_s[:-1])
        )

    def known_size(self, segment: int, rung: int) -> int | None:
        return self._reader.size(self._locator(segment, rung))

    async def fetch(self, segment: int, rung: int) -> tuple[bytes, bytes]:
        if rung not in self._init_bytes:
            init = self._inits[rung]
            self._init_bytes[rung] = (await self._reader.read(init))[0] if init else b""
        return self._init_bytes[rung], (await self._reader.read(self._locator(segment, rung)))[0]

    def _locator(self, segment: int, rung: int) -> Locator:
        locator = self._segments[rung].locator(segment)
        if locator is None:
            raise MpdError(f"Representation {self.rungs[rung].id!r} has no segment {segment}")
        return locator


def _segments_of(representation: Representation) -> Segments:
    if representation.segments is None or not representation.segments.count:
        raise MpdError(f"Representation {representation.id!r} has no list of segments")
    return representation.segments


@dataclass(frozen=True, slots=True)
class Presentation:
    sets: list[VideoSet]
    skipped: list[str]  # video that cannot be measured, each with the reason
    period_start_s: dict[str, float]


@asynccontextmanager
async def open_presentation(location: str) -> AsyncIterator[Presentation]:
    local = not is_url(location)
    async with aiohttp.ClientSession(timeout=_TIMEOUT, trust_env=True) as session:
        reader = Reader(session, local=local)
        data, url = await reader.read(
            Locator(Path(location).absolute().as_uri() if local else location), MAX_MPD_BYTES
        )
        try:
            mpd = parse_mpd(data, url, lambda other: split(other)[:2] == split(url)[:2])
        except MpdError as error:
            raise MpdError(f"{without_query(location)}: {error}") from None
        if mpd.live:
            raise SteadycastError(
                f"{without_query(location)}: the MPD is live, and a table is for a fixed list of segments. "
                "`steadycast serve` measures live video as it plays"
            )
        sets, skipped = [], []
        for found in mpd.sets:
            if found.kind == "video" and not found.trick_mode:
                try:
                    sets.append(await _open_set(reader, found))
                except SteadycastError as error:
                    skipped.append(f"period {found.period_id}, set {found.id}: {error}")
        if not sets:
            cause = "; ".join(skipped) or "it has no video adaptation set"
            raise SteadycastError(f"{without_query(location)}: nothing can be measured: {cause}")
        yield Presentation(sets, skipped, _period_starts(sets))


async def _open_set(reader: Reader, found: AdaptationSet) -> VideoSet:
    if found.problem:
        raise MpdError(found.problem)
    if found.encrypted:
        raise MpdError("it is encrypted; profile the clear encode instead")
    representations = [
        with_index(one, (await reader.read(one.index))[0]) if one.index and not one.segments else one
        for one in found.representations
        if not one.dependent
    ]
    if not representations:
        raise MpdError("it has no Representation that can be decoded alone")
    return VideoSet(reader, found, representations)


def _period_starts(sets: list[VideoSet]) -> dict[str, float]:
    starts: dict[str, float] = {}
    start_s = 0.0
    for video in sets:
        if video.period not in starts:
            starts[video.period] = start_s
            start_s += sum(video.duration_s)
    return starts
