"""The MPDs, ladders and titles that are being watched. Each is worked out once, and dropped when idle."""

import asyncio
import contextlib
import hashlib
import logging
import time
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import replace

from steadycast.formats.limits import MAX_HEADER_BOX_BYTES, ManifestError
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import MediaSet
from steadycast.formats.treatment import Treatment, Verdict
from steadycast.formats.urls import without_query
from steadycast.quality.background.catalog import Catalog
from steadycast.quality.curves.table import MAX_TABLE_BYTES, table_url
from steadycast.server.http.headers import Asker
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import OriginError
from steadycast.server.settings import LimitSettings
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.identity import title_name
from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.probe import probe
from steadycast.server.titles.segment_index import Title, segments_of
from steadycast.server.titles.staleness import probe_is_due
from steadycast.server.titles.versions import Document, Entry, read_document

_DOCUMENTS = 512
_DOCUMENTS_BYTES = 2**25  # of MPD text; what is parsed from it is a few times that
_PASSED = 200
_PROBES_AT_ONCE = 32
_PROBE_WAIT_S = 4.0  # players give up on an MPD after about 10 s
_TABLE_WAIT_S = 2.5
_IDLE_S = 300.0
_IDLE_WHEN_FULL_S = 30.0


class Library:
    def __init__(self, limits: LimitSettings, upstream: OriginClient, catalog: Catalog, tally: Tally) -> None:
        self.ladders: dict[str, Ladder] = {}
        self.titles: dict[Hashable, Title] = {}
        # The latest video sets that could not be steered at all, by MPD and set. For an MPD that could not
        # be read, the set is "".
        self.passed: dict[tuple[str, str], Verdict] = {}
        self._limits = limits
        self._upstream = upstream
        self._catalog = catalog
        self._tally = tally
        self._documents: OrderedDict[Hashable, tuple[int, asyncio.Future[Document | str]]] = OrderedDict()
        self._documents_bytes = 0
        self._opening: dict[Hashable, asyncio.Task[Title]] = {}
        self._probes = asyncio.Semaphore(_PROBES_AT_ONCE)
        self._watched: set[str] = set()  # names of the ladders' titles, opened or not
        self._swept_s = 0.0

    async def document(self, data: bytes, url: str) -> Document:
        """Raises ManifestError. The URL's query plays no part in what an MPD means, and is left out."""
        url = without_query(url)
        digest = hashlib.sha256(data) if len(data) < 2**18 else await asyncio.to_thread(hashlib.sha256, data)
        key = url, digest.digest()
        if key not in self._documents:
            self._documents[key] = len(data), asyncio.ensure_future(asyncio.to_thread(self._read, data, url))
            self._documents_bytes += len(data)
            while len(self._documents) > _DOCUMENTS or self._documents_bytes > max(
                _DOCUMENTS_BYTES, len(data)
            ):
                self._documents_bytes -= self._documents.popitem(last=False)[1][0]
        self._documents.move_to_end(key)
        document = await asyncio.shield(self._documents[key][1])
        if isinstance(document, str):
            self._note_passed(url, "", Verdict(Treatment.PASS, "bad_mpd", document))
            raise ManifestError(document)
        for entry in document.entries:
            if not entry.key and entry.media_set.kind == "video":
                self._note_passed(url, entry.media_set.key, entry.verdict)
        return document

    def _note_passed(self, url: str, set_key: str, verdict: Verdict) -> None:
        self.passed.pop((url, set_key), None)
        self.passed[url, set_key] = verdict
        if len(self.passed) > _PASSED:
            del self.passed[next(iter(self.passed))]

    def _read(self, data: bytes, url: str) -> Document | str:
        try:
            return read_document(data, url, self._upstream.origins.reachable)
        except ManifestError as error:
            return str(error)

    async def open(
        self,
        document: Document,
        entries: Iterable[Entry],
        url: str,
        asker: Asker,
        private: bool,
        recheck: bool,
    ) -> dict[str, Ladder]:
        """The entries' ladders by key, as far as the limit allows, probed unless the origin is too slow."""
        now_s, ladders = time.monotonic(), {}
        for entry in entries:
            if entry.key and (ladder := self._ladder(document, entry, now_s)):
                ladders[entry.key] = ladder
                if ladder.probing is None and probe_is_due(ladder, now_s, recheck):
                    ladder.probing = asyncio.create_task(self._probe(ladder, url, asker, private))
        if probing := [ladder.probing for ladder in ladders.values() if ladder.probing]:
            await asyncio.wait(probing, timeout=_PROBE_WAIT_S)
        return ladders

    def _ladder(self, document: Document, entry: Entry, now_s: float) -> Ladder | None:
        one, manifest = entry.media_set, document.manifest
        if (ladder := self.ladders.get(entry.key)) is None:
            if not self._has_room(name := title_name(manifest.url, one), now_s):
                message = (
                    f"{manifest.url} plays unsteered: {self._limits.titles} titles are open (limits.titles)"
                )
                self._tally.fallback("title_limit", message)
                return None
            self._watched.add(name)
            ladder = self.ladders[entry.key] = Ladder(
                entry.key, manifest.url, document.format, one, entry.verdict, manifest.live, entry.slot
            )
        elif ladder.declared is not one:
            ladder.declared, ladder.declared_verdict = one, entry.verdict
            if ladder.live and all(rung.segments for rung in one.representations):
                ladder.settle(replace(ladder.findings, media_set=one))
            else:
                ladder.probed_s = float("-inf")
        ladder.used_s, ladder.audio_bps = now_s, entry.audio_bps
        return ladder

    def _has_room(self, name: str, now_s: float) -> bool:
        def full() -> bool:
            # Viewers whose URLs are signed for them alone each have a ladder, but share the title.
            too_many = len(self.ladders) >= self._limits.titles + self._limits.viewers
            return too_many or (name not in self._watched and len(self._watched) >= self._limits.titles)

        if full() and now_s - self._swept_s > 1:
            self.sweep(now_s, _IDLE_WHEN_FULL_S)
        return not full()

    async def _probe(self, ladder: Ladder, url: str, asker: Asker, private: bool) -> None:
        async def read(locator: Locator) -> bytes:
            return await self._upstream.read(locator, asker, MAX_HEADER_BOX_BYTES)

        try:
            async with self._probes:
                declared = ladder.declared
                findings = await probe(ladder.format, declared, ladder.declared_verdict, read)
                if findings.trouble:
                    self._tally.fallback("probe_failed", f"{ladder.mpd_url}: {findings.trouble}")
                    if ladder.findings.tracks:  # viewers are playing by the last findings
                        return
                if findings.verdict.treatment is not Treatment.PASS:
                    ladder.title = await self._title(ladder, findings.media_set, url, asker, private)
                else:
                    ladder.title = None
                if ladder.live and ladder.declared is not declared and declared.representations[-1].segments:
                    findings = replace(findings, media_set=ladder.declared)
                ladder.settle(findings)
        except Exception as error:
            self._tally.fallback("internal_error", f"{ladder.mpd_url} could not be prepared", error)
        finally:
            ladder.probed_s, ladder.probing = time.monotonic(), None

    async def _title(self, ladder: Ladder, one: MediaSet, url: str, asker: Asker, private: bool) -> Title:
        title = Title(url, one, ladder.live, private, self._upstream)
        segments = segments_of(one.representations[-1])
        extent = None if ladder.live else (segments.count, segments.timeline.runs[-1])
        key = title.key, title.media_url, title.rungs, private, extent
        if key in self.titles:
            return self.titles[key]
        if key not in self._opening:
            self._opening[key] = asyncio.create_task(self._open_title(key, title, url, asker))
        return await self._opening[key]

    async def _open_title(self, key: Hashable, title: Title, url: str, asker: Asker) -> Title:
        try:
            table = None
            try:
                async with asyncio.timeout(_TABLE_WAIT_S):
                    table = await self._upstream.read(Locator(table_url(url)), asker, MAX_TABLE_BYTES)
            except (OriginError, TimeoutError) as error:
                why = str(error) or "the origin was too slow"
                self._tally.say(logging.DEBUG, f"{without_query(url)} has no quality table beside it: {why}")
            title.curves = await self._catalog.open(title, table)
            self.titles[key] = title
            return title
        finally:
            del self._opening[key]

    def sweep(self, now_s: float, idle_s: float = _IDLE_S) -> None:
        self._swept_s = now_s
        for key, ladder in list(self.ladders.items()):
            if now_s - ladder.used_s > idle_s and ladder.probing is None:
                self.ladders.pop(key).closed = True
        self._watched = {title_name(ladder.mpd_url, ladder.declared) for ladder in self.ladders.values()}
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
