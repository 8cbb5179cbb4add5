"""The ladders and titles that are being watched. Each is worked out once, and dropped when idle."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cachetools import TTLCache

from steadycast.formats.locators import Locator
from steadycast.formats.mp4.track import Track
from steadycast.formats.presentation import MediaSet, Representation
from steadycast.formats.treatment import Treatment, Verdict
from steadycast.formats.urls import without_query
from steadycast.quality.background.catalog import Catalog
from steadycast.quality.curves.table import MAX_TABLE_BYTES, table_url
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import OriginError
from steadycast.server.settings import LimitSettings
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.documents import Documents
from steadycast.server.titles.editions import Editions
from steadycast.server.titles.findings import Findings, Read
from steadycast.server.titles.identity import ladder_key, own_key, title_name, without_tokens
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.titles.privacy import Access, Authority
from steadycast.server.titles.probe import probe, probe_clear_only
from steadycast.server.titles.segment_index import Title, segments_of
from steadycast.server.titles.shelf import Shelf
from steadycast.server.titles.staleness import Upkeep, probe_is_due
from steadycast.server.titles.versions import Document, Entry

_PROBES_AT_ONCE = 32
_PROBE_WAIT_S = 4.0  # players give up on an MPD after about 10 s
_TABLE_WAIT_S = 2.5
_COMPARED = 4096
_MODELS = 64  # of a live rung's last segments, each may have been listed with another token
_IDLE_S = 300.0
_IDLE_WHEN_FULL_S = 30.0


class Holder(NamedTuple):
    """A viewer that is playing already, and the ladders that it is on."""

    viewer_id: str = ""
    ladders: Collection[Ladder] = ()


class Library:
    def __init__(
        self, limits: LimitSettings, upstream: OriginClient, catalog: Catalog, tally: Tally, clear_only: bool
    ) -> None:
        """With `clear_only`, encrypted video is not switched."""
        self._probe_set = probe_clear_only if clear_only else probe
        self.ladders: dict[str, Ladder] = {}
        self.titles: dict[Hashable, Title] = {}
        self.shelf = Shelf(catalog.settings.store_folder / "playing", tally)
        self.documents = Documents(upstream, self.shelf, self._outdate_all)
        self.playlists = self.documents.playlists
        self.limits = limits
        self._upstream = upstream
        self._catalog = catalog
        self.tally = tally
        self._opening: dict[Hashable, asyncio.Task[Title]] = {}
        self._probes = asyncio.Semaphore(_PROBES_AT_ONCE)
        self.watched: set[str] = set()  # names of the ladders' titles, opened or not
        self.watched_elsewhere: frozenset[str] = frozenset()  # the same, of other workers
        self._swept_s = 0.0
        self._compared: TTLCache[Hashable, tuple[Verdict, tuple[Track | None, ...]]] = TTLCache(
            _COMPARED, _IDLE_S
        )
        self._editions = Editions()
        self._upkeep = Upkeep(upstream, self._outdate)

    async def open(
        self,
        document: Document,
        entries: Sequence[Entry],
        authority: Authority,
        recheck: bool,
        holder: Holder,
    ) -> dict[str, Ladder]:
        """The entries' ladders by key, as far as the limit allows, probed unless the origin is too slow."""
        if self._editions.is_new(authority.mpd_url, document):
            self._upkeep.purge(document.manifest.sets)
            self._outdate_all(document.manifest.url)
        if recheck:
            await self._upkeep.check(filter(None, (self.ladders.get(one.key) for one in entries)), authority)
        now_s, ladders, held = time.monotonic(), {}, dict[str, list[Ladder]]()
        for one in holder.ladders:
            held.setdefault(one.declared.key, []).append(one)
        # Probes take turns, and a live viewer starts at the end.
        for entry in entries[::-1] if document.manifest.live and not document.data else entries:
            own = holder._replace(ladders=held.get(entry.media_set.key, ()))
            if entry.key and (ladder := self._ladder(document, entry, own, now_s)):
                ladders[entry.key] = ladder
                # What one viewer was refused, the next may be given.
                another_try = bool(ladder.findings.trouble) and ladder.probed_as != authority.mark
                if ladder.probing is None and (another_try or probe_is_due(ladder, now_s, recheck)):
                    ladder.probing = asyncio.create_task(self._probe(ladder, authority))
        ladders = {entry.key: ladders[entry.key] for entry in entries if entry.key in ladders}
        await self.documents.shelve(document, ladders.values(), now_s)
        if probing := [ladder.probing for ladder in ladders.values() if ladder.probing]:
            await asyncio.wait(probing, timeout=_PROBE_WAIT_S)
        for ladder in ladders.values():
            if ladder.title is not None:
                self._lend(ladder.title, ladder.declared, authority, recheck)
        return ladders

    async def renewed(self, ladder: Ladder, rung: int, authority: Authority) -> bool:
        """Checks a rung before it is sent. True if the ladder has other tracks now."""
        tracks = ladder.findings.tracks
        await self._upkeep.check([ladder], authority, rung)
        if ladder.outdated:
            authority = replace(authority, mpd_url=authority.mpd_url or ladder.mpd_url)
            ladder.probing = ladder.probing or asyncio.create_task(self._probe(ladder, authority))
            await asyncio.wait([ladder.probing], timeout=_PROBE_WAIT_S)
        return ladder.findings.tracks is not tracks

    def _outdate_all(self, manifest_url: str) -> None:
        url = self._upstream.signatures.identity(manifest_url)
        for old in [one for one in self.ladders.values() if one.mpd_url == url]:
            self._outdate(old)
        self._compared.clear()

    def _outdate(self, changed: Ladder) -> None:
        """Its files were encoded again. Viewers go on by what is known until it has been probed."""
        ladders = [changed]
        for name in [name for name, title in self.titles.items() if title is changed.title]:
            ladders += [ladder for ladder in self.ladders.values() if ladder.title is changed.title]
            curves = self.titles.pop(name).curves
            curves.content_changed("it was encoded again")
            self._catalog.close_title(curves)
        for ladder in ladders:
            ladder.outdated, ladder.sources, ladder.demoted = True, {}, None

    def find(self, ladder: Ladder, url: str, first_byte: int) -> AskedSegment | None:
        """The segment that a URL means, even if the token in its path is not the manifest's."""
        if asked := ladder.find(url, first_byte):
            return asked
        if self._upstream.signatures.less_ignored(url) == url:
            return None
        models = (model for rung in ladder.rungs for model in _models(rung, url))
        for known in {self._upstream.signatures.as_in(url, model) for model in models} - {url}:
            if asked := ladder.find(known, first_byte):
                return replace(asked, url=url)
        return None

    def _lend(self, title: Title, one: MediaSet, authority: Authority, new_viewer: bool) -> None:
        """Measuring goes on with the latest authority that it may use, for the good of every viewer."""
        access, stopped_by = authority.for_measuring(one)
        if access is not None:
            was_private, title.access = title.private, access
            if was_private:
                self._catalog.no_longer_private(title.curves)
        title.not_cached_for = authority.not_cached_for(one, title.public) or title.renewals
        title.not_measured_for = stopped_by if title.private else ()
        if new_viewer:
            self.tally.credentials_stop("measuring", title.not_measured_for)

    def _identity(self, document: Document, entry: Entry) -> str:
        plain, manifest = self._upstream.signatures.identity, document.manifest
        return ladder_key(plain(manifest.url), without_tokens(entry.media_set, plain), manifest.live)

    def _ladder(self, document: Document, entry: Entry, holder: Holder, now_s: float) -> Ladder | None:
        """`holder` has only its ladders for this set."""
        one, manifest, held = entry.media_set, document.manifest, holder.ladders
        if manifest.live and any(ladder.key != entry.key for ladder in held):
            # Its URLs were signed anew. One ladder, its own, follows them from now on.
            identity = self._identity(document, entry)
            if any(ladder.identity == identity and ladder.key != entry.key for ladder in held):
                entry = replace(entry, key=own_key(entry.key, holder.viewer_id, identity))
        if (ladder := self.ladders.get(entry.key)) is None:
            url = self._upstream.signatures.identity(manifest.url)
            if not self._has_room(name := title_name(url, one), now_s):
                message = f"{url} plays unsteered: {self.limits.titles} titles are open (limits.titles)"
                self.tally.fallback("title_limit", message)
                return None
            self.watched.add(name)
            ladder = self.ladders[entry.key] = Ladder(
                entry.key, url, document.format, one, entry.verdict, manifest.live, entry.slot
            )
            ladder.identity = self._identity(document, entry)
        elif ladder.declared is not one:
            # Playlists are joined anew for each viewer's credentials, mostly to the same effect.
            same = not (ladder.live or document.data) and ladder.declared == one
            ladder.declared, ladder.declared_verdict = one, entry.verdict
            if ladder.live and all(rung.segments for rung in one.representations):
                ladder.settle(replace(ladder.findings, media_set=one))
            elif not same:
                ladder.probed_s = float("-inf")
        ladder.used_s, ladder.audio_bps = now_s, entry.audio_bps
        return ladder

    def _has_room(self, name: str, now_s: float) -> bool:
        def full() -> bool:
            # Viewers whose URLs are signed for them alone each have a ladder, but share the title.
            too_many = len(self.ladders) >= self.limits.titles + self.limits.viewers
            names = self.watched | self.watched_elsewhere
            return too_many or (name not in names and len(names) >= self.limits.titles)

        if full() and now_s - self._swept_s > 1:
            self.sweep(now_s, _IDLE_WHEN_FULL_S)
        return not full()

    async def _probe(self, ladder: Ladder, authority: Authority) -> None:
        access, ladder.probed_as = authority.for_viewer(ladder.declared), authority.mark

        async def read(locator: Locator) -> bytes:
            return await self._upkeep.read(ladder, locator, access)

        sources = ladder.sources
        try:
            async with self._probes:
                declared = ladder.declared
                findings = await self._findings(ladder, read)
                await authority.check_public(access)
                if findings.trouble:
                    self.tally.fallback("probe_failed", f"{ladder.mpd_url}: {findings.trouble}")
                    if ladder.findings.tracks and not ladder.outdated:  # viewers are playing by those
                        return
                if findings.verdict.treatment is not Treatment.PASS:
                    ladder.title = await self._title(ladder, findings.media_set, authority, access)
                    ladder.title.public, ladder.title.renewals = access.saw_public, access.renewals
                else:
                    ladder.title = None
                if ladder.live and ladder.declared is not declared and declared.representations[-1].segments:
                    findings = replace(findings, media_set=ladder.declared)
                ladder.settle(findings)
        except Exception as error:
            self.tally.fallback("internal_error", f"{ladder.mpd_url} could not be prepared", error)
        finally:
            ladder.probed_s, ladder.probing = time.monotonic(), None
            ladder.outdated = ladder.sources is not sources  # it changed again meanwhile

    async def _findings(self, ladder: Ladder, read: Read) -> Findings:
        """Probing MPEG-TS takes a segment of every rung: too much to repeat for each viewer's tokens."""
        one, verdict = ladder.declared, ladder.declared_verdict
        if not one.self_contained or ladder.live:
            return await self._probe_set(ladder.format, one, verdict, read)
        firsts = (segments_of(rung).listed[0] for rung in one.representations)
        key = verdict, *((self._upstream.signatures.unsigned(url), byte_range) for url, byte_range in firsts)
        if ladder.outdated or (known := self._compared.get(key)) is None:
            if (found := await self._probe_set(ladder.format, one, verdict, read)).trouble:
                return found
            known = self._compared[key] = found.verdict, found.tracks
        return Findings(one, *known)

    async def _title(self, ladder: Ladder, one: MediaSet, authority: Authority, access: Access) -> Title:
        title = Title(authority.mpd_url, one, ladder.live, self._upstream.signatures)
        title.access = authority.for_measuring(one).access
        segments = segments_of(one.representations[-1])
        extent = None if ladder.live else (segments.count, segments.timeline.runs[-1])
        key = title.key, title.media_url, title.rungs, extent
        if key in self.titles:
            return self.titles[key]
        if key not in self._opening:
            self._opening[key] = asyncio.create_task(self._open_title(key, title, authority.mpd_url, access))
        return await self._opening[key]

    async def _open_title(self, key: Hashable, title: Title, url: str, access: Access) -> Title:
        try:
            table = None
            try:
                async with asyncio.timeout(_TABLE_WAIT_S):
                    table = await self._upstream.read(Locator(table_url(url)), access.asker, MAX_TABLE_BYTES)
            except (OriginError, TimeoutError) as error:
                why = str(error) or "the origin was too slow"
                self.tally.say(logging.DEBUG, f"{title.key} has no quality table beside it: {why}")
            title.curves = await self._catalog.open(title, table)
            self.titles[key] = title
            return title
        finally:
            del self._opening[key]

    def sweep(self, now_s: float, idle_s: float = _IDLE_S) -> None:
        self._swept_s = now_s
        self.playlists.sweep()
        for key, ladder in list(self.ladders.items()):
            if now_s - ladder.used_s > idle_s and ladder.probing is None:
                self.ladders.pop(key).closed = True
        self.watched = {title_name(ladder.mpd_url, ladder.declared) for ladder in self.ladders.values()}
        used = {ladder.title for ladder in self.ladders.values()}
        probed = {title_name(one.mpd_url, one.declared) for one in self.ladders.values() if one.probing}
        for name, title in list(self.titles.items()):
            if title not in used and title.key not in probed:
                self._catalog.close_title(self.titles.pop(name).curves)

    async def close(self) -> None:
        for task in [ladder.probing for ladder in self.ladders.values() if ladder.probing]:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


def _models(rung: Representation, url: str) -> list[str]:
    """URLs that may have the token under which the rung lists that file."""
    listed, name = segments_of(rung).listed, without_query(url).rpartition("/")[2]
    alike = [one.url for one in listed[-_MODELS:] if name in one.url]
    return [rung.init.url if rung.init else rung.base_url, *(one.url for one in listed[:1]), *alike]
