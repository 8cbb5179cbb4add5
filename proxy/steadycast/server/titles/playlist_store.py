"""The HLS playlists that were read lately, and the documents that a title's playlists make together."""

import asyncio
import contextlib
import hashlib
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

from cachetools import TTLCache

from steadycast.errors import SteadycastError
from steadycast.formats.hls.hls_format import HLS
from steadycast.formats.hls.media_playlist import MediaPlaylist, read_media
from steadycast.formats.hls.multivariant import Multivariant, read_multivariant
from steadycast.formats.hls.playlist_text import meaningful_url
from steadycast.formats.limits import MAX_MANIFEST_BYTES, ManifestError
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import MediaSet
from steadycast.formats.urls import sendable, without_query
from steadycast.server.http.headers import Asker
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.signatures import Signatures
from steadycast.server.titles.identity import marked_key
from steadycast.server.titles.playlist_sets import Outcome, joined_manifest, outcomes, playlists_in, steerable
from steadycast.server.titles.privacy import Access, Authority
from steadycast.server.titles.rewinds import Rewinds, is_late_copy
from steadycast.server.titles.shelf import Shelf
from steadycast.server.titles.versions import Document, Entry, document_of

KEY_CHARACTERS = 20
_KEPT_LINES = 2**20  # a parsed line takes about 300 bytes
_LINES_AT_LEAST = 64  # that any playlist counts as
_KEPT_S = 120.0
_FETCH_WAIT_S = 3.0  # players give up on a playlist after about 10 s, and probing is still to come
_ENDED_FRESH_S = 10.0
_LIVE_FRESH = 0.5  # of the target duration
_SHELVE_EVERY_S = 60.0

Forms = dict[Hashable, "asyncio.Future[bytes | None]"]


@dataclass(eq=False)
class Listing:
    """One version of a multivariant playlist."""

    key: str  # covers its content, so only who has seen that can know it
    url: str
    data: bytes
    top: Multivariant
    rewritten: Forms = field(default_factory=dict)
    shelved_s: float = float("-inf")


@dataclass(eq=False)
class Version:
    """One version of a media playlist."""

    data: bytes
    playlist: MediaPlaylist
    signed: frozenset[int]  # hashes of its segments' URLs, if those hold tokens
    rewritten: Forms = field(default_factory=dict)


@dataclass
class _Latest:
    version: Version
    fetched_s: float
    shelved_s: float = float("-inf")


@dataclass(frozen=True)
class Joined:
    document: Document
    has_breaks: bool = False  # it is live, and other content may be spliced in


class Playlists:
    def __init__(self, upstream: OriginClient, shelf: Shelf, on_restart: Callable[[str], None]) -> None:
        """`on_restart` is given the URL of a multivariant playlist whose encoder has restarted."""
        self._on_restart = on_restart
        self._rewinds = Rewinds()
        self._upstream = upstream
        self._shelf = shelf
        self._listings: TTLCache[str, Listing] = TTLCache(
            _KEPT_LINES, _KEPT_S, getsizeof=lambda it: _weight(it.data)
        )
        # The last version that was parsed from each URL, which its other viewers are about to ask for.
        self._parsed: TTLCache[Hashable, tuple[bytes, asyncio.Future[Version | str]]] = TTLCache(
            _KEPT_LINES, _KEPT_S, getsizeof=lambda it: _weight(it[0])
        )
        # By URL and by who may have it: see `_marks`.
        self._latest: TTLCache[tuple[str, str], _Latest] = TTLCache(
            _KEPT_LINES, _KEPT_S, getsizeof=lambda it: _weight(it.version.data)
        )
        self._joined: TTLCache[Hashable, tuple[tuple[object, ...], asyncio.Future[Joined], int]] = TTLCache(
            _KEPT_LINES, _KEPT_S, getsizeof=lambda it: it[2]
        )

    def sweep(self) -> None:
        for cache in (self._listings, self._parsed, self._latest, self._joined):
            cache.expire()

    async def listing(self, data: bytes, url: str) -> Listing:
        """Raises ManifestError."""
        url = sendable(meaningful_url(data, url))
        key = hashlib.sha256(f"{url}\n".encode() + data).hexdigest()[:KEY_CHARACTERS]
        if (listing := self._listings.get(key)) is None:
            top = await asyncio.to_thread(read_multivariant, data, url, self._upstream.signatures.identity)
            listing = Listing(key, url, data, top)
        self._listings[key] = listing = self._listings.get(key, listing)
        return listing

    async def shelve(self, listing: Listing, now_s: float) -> None:
        if now_s - listing.shelved_s > _SHELVE_EVERY_S:
            listing.shelved_s = now_s
            await self._shelf.put({f"listing {listing.key}": f"{listing.url}\n".encode() + listing.data})

    async def known(self, key: str) -> Listing | None:
        """The very version that a viewer got: an origin may name other playlists each time it is asked."""
        if listing := self._listings.get(key):
            return listing
        url, _, data = (await self._shelf.get(f"listing {key}") or b"").partition(b"\n")
        with contextlib.suppress(ManifestError):
            return await self.listing(data, url.decode(errors="replace"))
        return None

    async def version(self, data: bytes, url: str, listing: Listing | None) -> Version:
        """Raises ManifestError."""
        url, imported = (
            meaningful_url(data, url),
            listing.top.variables if listing and b"IMPORT" in data else {},
        )

        def parse() -> Version | str:
            try:
                playlist = read_media(data, url, imported)
            except ManifestError as error:
                return str(error)
            return Version(data, playlist, _signed(playlist, self._upstream.signatures))

        key = url, tuple(imported.items())
        if (parsed := self._parsed.get(key)) is None or parsed[0] != data:
            parsed = data, asyncio.ensure_future(asyncio.to_thread(parse))
        self._parsed[key] = parsed
        if isinstance(version := await asyncio.shield(parsed[1]), str):
            raise ManifestError(version)
        return version

    def watch(self, url: str, asker: Asker, playlist: MediaPlaylist, listing: Listing | None) -> None:
        """For each playlist that the origin gives. After a restart, what is cached may be of the last run."""
        name = self._upstream.signatures.identity(url)
        if self._rewinds.went_back(name, (sendable(url), _sent(asker)), playlist):
            files = (
                file for one in playlist.stretches.values() for file in (one.init, one.locators[0]) if file
            )
            self._upstream.cache.invalidate_under(
                {without_query(it.url).rpartition("/")[0] + "/" for it in files}
            )
            if listing:
                self._on_restart(listing.top.url)

    def saw(self, url: str, version: Version, one: MediaSet, authority: Authority) -> None:
        """Takes note of a rung's playlist that a viewer asked for itself."""
        if any(sendable(rung.base_url) == sendable(url) for rung in one.representations):
            self._keep((sendable(url), _marks(authority.for_viewer(one))[0]), version)

    async def join(
        self,
        listing: Listing,
        authority: Authority,
        set_at: int | None = None,
        *,
        fetch: bool = True,
        live: bool = False,
        hurry: bool = False,
    ) -> Joined:
        """That set or all, as a set for each stretch. With `live`, a stream that has ended stays live."""
        reachable, sets = self._upstream.origins.reachable, listing.top.sets
        if not fetch:
            return Joined(document_of(b"", HLS, listing.top, reachable))
        sets = sets if set_at is None else sets[set_at : set_at + 1]
        wanted = steerable(sets, reachable)
        found = await outcomes(
            wanted, lambda one, url: self._playlist(listing, sendable(url), authority.for_viewer(one), hurry)
        )
        marks = tuple(self._mark(one, authority) for one in wanted[:1])
        key, parts = (listing.key, set_at, marks, live), tuple(found.values())
        if (joined := self._joined.get(key)) is None or joined[0] != parts:
            work = asyncio.to_thread(_join, listing.top.url, sets, found, live, self._upstream, marks)
            lines = sum(len(playlist.lines) for playlist in playlists_in(found))
            joined = parts, asyncio.ensure_future(work), min(lines + _LINES_AT_LEAST, _KEPT_LINES)
        self._joined[key] = joined
        return await asyncio.shield(joined[1])

    def _mark(self, one: MediaSet, authority: Authority) -> str:
        """Under which the set's playlists are kept for this viewer."""
        shared, own = _marks(authority.for_viewer(one))
        return (
            own if any((sendable(it.base_url), own) in self._latest for it in one.representations) else shared
        )

    async def _playlist(self, listing: Listing, url: str, access: Access, hurry: bool) -> MediaPlaylist:
        """If the origin will not give it any more, an earlier copy serves. That grants nothing by itself."""
        shared, own = ((url, mark) for mark in _marks(access))
        key = own if own in self._latest else shared
        if (latest := self._latest.get(key)) and _is_fresh(latest, hurry):
            return latest.version.playlist
        try:
            async with asyncio.timeout(_FETCH_WAIT_S):
                data, answer = await access.fetch(Locator(url), MAX_MANIFEST_BYTES)
            version = await self.version(data, answer.url, listing)
        except (SteadycastError, TimeoutError) as error:
            latest = latest or await self._unshelve(listing, own) or await self._unshelve(listing, shared)
            if latest is None:
                raise SteadycastError(str(error) or "the origin was too slow") from None
            latest.fetched_s = time.monotonic()
            return latest.version.playlist
        self.watch(url, access.asker, version.playlist, listing)
        latest = self._keep(key := own if access.needed_spares else shared, version)
        if version.playlist.ended and latest.fetched_s - latest.shelved_s > _SHELVE_EVERY_S:
            latest.shelved_s = latest.fetched_s
            await self._shelf.put({f"playlist {key}": f"{sendable(answer.url)}\n".encode() + data})
        return latest.version.playlist

    async def _unshelve(self, listing: Listing, key: tuple[str, str]) -> _Latest | None:
        url, _, data = (await self._shelf.get(f"playlist {key}") or b"").partition(b"\n")
        with contextlib.suppress(ManifestError):
            if data:
                return self._keep(key, await self.version(data, url.decode(errors="replace"), listing))
        return None

    def _keep(self, key: tuple[str, str], version: Version) -> _Latest:
        """A cache on the way may hand out a live playlist that is older than the last."""
        latest = self._latest.get(key) or _Latest(version, 0.0)
        if not is_late_copy(version.playlist, latest.version.playlist.next_number):
            latest.version = version
        latest.fetched_s = time.monotonic()
        self._latest[key] = latest
        return latest


def _join(
    url: str,
    sets: Sequence[MediaSet],
    found: dict[str, Outcome],
    live: bool,
    upstream: OriginClient,
    marks: tuple[str, ...],
) -> Joined:
    manifest = joined_manifest(url, sets, found, live)
    document = document_of(b"", HLS, manifest, upstream.origins.reachable)
    # A player has one video, whose rates count its audio in.
    entries = tuple(replace(entry, slot=0, audio_bps=(0, 0)) for entry in document.entries)
    if manifest.live and marks:
        entries = tuple(_apart_if_signed(entry, marks[0], upstream.signatures) for entry in entries)
    has_breaks = document.manifest.live and any(playlist.has_breaks for playlist in playlists_in(found))
    return Joined(replace(document, entries=entries), has_breaks)


def _apart_if_signed(entry: Entry, mark: str, signatures: Signatures) -> Entry:
    """A live ladder's key does not cover its segments' URLs, whose tokens must stay with their viewers."""
    segments = entry.media_set.representations[-1].segments if entry.key else None
    signed = segments and signatures.found_in(segments.listed[-1].url)
    return replace(entry, key=marked_key(entry.key, mark)) if signed else entry


def _signed(playlist: MediaPlaylist, signatures: Signatures) -> frozenset[int]:
    stretches = [one for one in playlist.stretches.values() if signatures.found_in(one.locators[-1].url)]
    return frozenset(hash(sendable(locator.url)) for one in stretches for locator in one.locators)


def _sent(asker: Asker) -> str:
    return ascii([(name, asker.headers.getall(name, ())) for name in asker.credentials])


def _marks(access: Access) -> tuple[str, str]:
    """A playlist may hold tokens, so it is shared only among viewers who would ask for it in the same way."""
    sent = _sent(access.asker)
    spare = access.spare_queries, access.spare_asker and sorted(access.spare_asker.headers.items())
    shared, own = (hashlib.sha256(ascii(said).encode()).hexdigest() for said in (sent, (sent, spare)))
    return shared, own


def _is_fresh(latest: _Latest, hurry: bool) -> bool:
    playlist = latest.version.playlist
    fresh_s = _ENDED_FRESH_S if playlist.ended else max(playlist.target_s, 1.0) * _LIVE_FRESH
    return time.monotonic() - latest.fetched_s < (min(fresh_s, _LIVE_FRESH / 2) if hurry else fresh_s)


def _weight(data: bytes) -> int:
    return min(max(data.count(b"\n"), len(data) // 100, _LINES_AT_LEAST), _KEPT_LINES)
