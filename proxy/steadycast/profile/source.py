"""Opens a manifest from a file or a URL, for `steadycast profile`, and reads its ladders' segments."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from steadycast.errors import SteadycastError
from steadycast.formats.hls.listed_segments import AES_128, Key, ListedSegments
from steadycast.formats.hls.stretches import key_methods
from steadycast.formats.interface import Format
from steadycast.formats.limits import MAX_MANIFEST_BYTES, ManifestError
from steadycast.formats.locators import Locator, Segments
from steadycast.formats.mp4.track import is_encrypted
from steadycast.formats.presentation import MediaSet, Representation
from steadycast.formats.registry import format_of
from steadycast.formats.ts import aes
from steadycast.formats.urls import split, without_query
from steadycast.profile.decrypting import decrypt
from steadycast.profile.fetching import Fetcher, is_url
from steadycast.profile.keys import Keys
from steadycast.quality.curves.curve import Rung
from steadycast.server.titles.links import with_linked
from steadycast.server.titles.playlist_sets import with_playlists
from steadycast.server.titles.probe import indexed

_KEY_BYTES = 4096  # one has 16, and an error page more
_ALIGNED_WITHIN = 0.25  # of a segment's duration


class VideoSet:
    """One video adaptation set, whose rungs have the same segments."""

    def __init__(
        self, fetcher: Fetcher, found: MediaSet, representations: list[Representation], keys: Keys
    ) -> None:
        self._keys = keys
        self._served_keys: dict[str, bytes] = {}
        self.name = f"period {found.period_id}, set {found.id}"
        self.period = found.period_id
        self.rungs = tuple(
            Rung(one.id, one.bandwidth_bps, one.width, one.height, one.codecs) for one in representations
        )
        self._fetcher = fetcher
        self._inits = [one.init for one in representations]
        self._init_bytes: dict[int, bytes] = {}
        self._segments = [_segments_of(one) for one in representations]
        counts = [segments.count or 0 for segments in self._segments]
        timeline = self._segments[-1].timeline
        self.duration_s = [timeline.duration_s(segment) for segment in range(min(counts))]
        if len({rung.id for rung in self.rungs}) < len(self.rungs):
            raise ManifestError("two of its Representations have one id")
        if max(counts) - min(counts) > 1 or not all(map(self._aligned, self._segments)):
            raise ManifestError("its Representations are not cut into the same segments")

    def _aligned(self, segments: Segments) -> bool:
        return all(
            abs(segments.timeline.duration_s(segment) - duration_s) <= _ALIGNED_WITHIN * duration_s
            for segment, duration_s in enumerate(self.duration_s[:-1])
        )

    def known_size(self, segment: int, rung: int) -> int | None:
        return self._fetcher.size(self._locator(segment, rung))

    async def fetch(self, segment: int, rung: int) -> tuple[bytes, bytes]:
        if rung not in self._init_bytes:
            init = self._inits[rung]
            self._init_bytes[rung] = (await self._fetcher.read(init))[0] if init else b""
        init_bytes, locator = self._init_bytes[rung], self._locator(segment, rung)
        media = (await self._fetcher.read(locator))[0]
        for key in _whole_keys(self._segments[rung], segment):
            if key.url not in self._served_keys:
                self._served_keys[key.url] = (await self._fetcher.read(Locator(key.url), _KEY_BYTES))[0]
            media = aes.decrypt(media, self._served_keys[key.url], key.iv or b"")
        if not is_encrypted(init_bytes):
            return init_bytes, media
        file_offset = locator.byte_range[0] if locator.byte_range else 0
        return await asyncio.to_thread(decrypt, init_bytes, media, file_offset, self._keys)

    def _locator(self, segment: int, rung: int) -> Locator:
        locator = self._segments[rung].locator(segment)
        if locator is None:
            raise ManifestError(f"Representation {self.rungs[rung].id!r} has no segment {segment}")
        return locator


def _whole_keys(segments: Segments | None, segment: int) -> list[Key]:
    """The key of an HLS segment that is encrypted whole. Its playlist says where to get it."""
    keys = segments.keys_at(segment) if isinstance(segments, ListedSegments) else ()
    return [key for key in keys if key.method == AES_128][:1]


def _segments_of(representation: Representation) -> Segments:
    if representation.segments is None or not representation.segments.count:
        raise ManifestError(f"Representation {representation.id!r} has no list of segments")
    return representation.segments


@dataclass(frozen=True, slots=True)
class Presentation:
    sets: list[VideoSet]
    skipped: list[str]  # video that cannot be measured, each with the reason
    period_start_s: dict[str, float]


@asynccontextmanager
async def open_presentation(
    location: str, headers: Sequence[str] = (), keys: Keys | None = None
) -> AsyncIterator[Presentation]:
    local = not is_url(location)
    async with aclosing(Fetcher(local=local, mpd_url=location, headers=headers)) as fetcher:
        data, url = await fetcher.read(
            Locator(Path(location).absolute().as_uri() if local else location), MAX_MANIFEST_BYTES
        )
        form = format_of(data)
        try:
            manifest = form.read(data, url, lambda other: split(other)[:2] == split(url)[:2])
        except ManifestError as error:
            raise ManifestError(f"{without_query(location)}: {error}") from None
        videos = [one for one in manifest.sets if one.kind == "video"]
        manifest = await with_playlists(manifest, lambda at: fetcher.read(at, MAX_MANIFEST_BYTES), videos)
        if manifest.live:
            raise SteadycastError(
                f"{without_query(location)}: it is live, and a table is for a fixed list of segments. "
                "`steadycast serve` measures live video as it plays"
            )
        skipped: list[str] = []

        async def read_link(link: str, most_bytes: int) -> tuple[bytes, str]:
            return await fetcher.read(Locator(link), most_bytes)

        def note(problem: str) -> None:
            skipped.append(f"a remote element: {problem}")

        if (whole := await with_linked(form, data, manifest, read_link, note)) is not data:
            manifest = form.read(whole, url, lambda other: split(other)[:2] == split(url)[:2])
        sets = []
        for found in manifest.sets:
            if found.kind == "video" and not found.trick_mode:
                try:
                    sets.append(await _open_set(fetcher, form, found, keys or Keys()))
                except SteadycastError as error:
                    skipped.append(f"period {found.period_id}, set {found.id}: {error}")
        if not sets:
            cause = "; ".join(skipped) or "it has no video adaptation set"
            raise SteadycastError(f"{without_query(location)}: nothing can be measured: {cause}")
        yield Presentation(sets, skipped, _period_starts(sets))


async def _open_set(fetcher: Fetcher, form: Format, found: MediaSet, keys: Keys) -> VideoSet:
    if found.problem:
        raise ManifestError(found.problem)
    methods = key_methods(found)
    if found.self_contained and methods - {AES_128}:
        raise ManifestError("its samples are encrypted inside MPEG-TS; profile the clear encode")
    if found.encrypted and not keys and methods != {AES_128}:
        raise ManifestError("it is encrypted; give its keys with --key-file, or profile the clear encode")

    async def read(locator: Locator) -> bytes:
        return (await fetcher.read(locator))[0]

    representations = [await indexed(form, one, read) for one in found.representations if not one.dependent]
    if not representations:
        raise ManifestError("it has no Representation that can be decoded alone")
    return VideoSet(fetcher, found, representations, keys)


def _period_starts(sets: list[VideoSet]) -> dict[str, float]:
    starts: dict[str, float] = {}
    start_s = 0.0
    for video in sets:
        if video.period not in starts:
            starts[video.period] = start_s
            start_s += sum(video.duration_s)
    return starts
