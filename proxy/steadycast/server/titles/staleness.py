"""Keeps what was learnt from an origin's files from outliving them.

Once an init segment or index is stale, the origin is asked for it again: all of a ladder's for a new viewer,
and a rung's before that rung is sent. Viewers share these checks, and a check that fails changes nothing.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable

from steadycast.errors import SteadycastError
from steadycast.formats.limits import MAX_HEADER_BOX_BYTES
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import MediaSet, Representation
from steadycast.formats.urls import without_query
from steadycast.server.origin.client import OriginClient
from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.privacy import Access, Authority
from steadycast.server.titles.sources import Source, meaning_of

_REPROBE_S = 30.0  # for new viewers, in case media that could not be switched has been mended
_RETRY_S = 2.0
_CHECKS_APART_S = 0.25  # a crowd of new viewers waits for the same check
_PLAYING_EVERY_S = 1.0  # without the proxy, a player would never ask for its init segment again
_PATIENCE_S = 1.5  # for a check, after which viewers go on by what is known


def probe_is_due(ladder: Ladder, now_s: float, new_viewer: bool) -> bool:
    return ladder.outdated or now_s - ladder.probed_s > (
        _RETRY_S if ladder.findings.trouble else _REPROBE_S if new_viewer else 1e9
    )


def is_doubtful(ladder: Ladder, rung: int, now_s: float) -> bool:
    """Whether a rung needs a check before it is sent."""
    for source in ladder.sources.get(ladder.rungs[rung].id, ()):
        if source.is_doubtful(now_s, now_s - _PLAYING_EVERY_S):
            return True
    return ladder.outdated


class Upkeep:
    def __init__(self, upstream: OriginClient, on_change: Callable[[Ladder], None]) -> None:
        self._upstream = upstream
        self._on_change = on_change

    async def read(self, ladder: Ladder, locator: Locator, access: Access) -> bytes:
        """For a probe. Raises OriginError."""
        data, source = await self._fetch(locator, access)
        for rung in ladder.declared.representations:
            if locator in (rung.init, rung.index):
                source.is_index = locator != rung.init
                known = {old.is_index: old for old in ladder.sources.get(rung.id, ())}
                ladder.sources[rung.id] = tuple((known | {source.is_index: source}).values())
        return data

    async def check(self, ladders: Iterable[Ladder], authority: Authority, rung: int | None = None) -> None:
        """That rung for a playing viewer, or else every rung for a new one."""
        now_s, checks = time.monotonic(), []
        since_s = now_s if rung is None else now_s - _PLAYING_EVERY_S
        for ladder in ladders:
            for one in ladder.rungs if rung is None else [ladder.rungs[rung]]:
                for source in ladder.sources.get(one.id, ()):
                    if source.is_doubtful(now_s, since_s) and not source.checking:
                        source.checking = asyncio.create_task(self._check(ladder, one, source, authority))
                    elif now_s - source.asked_s > _PATIENCE_S:
                        continue
                    if source.checking:
                        checks.append(source.checking)
        if checks:
            await asyncio.wait(checks, timeout=_PATIENCE_S)

    def purge(self, sets: Iterable[MediaSet]) -> None:
        """Drops whatever is cached from the folders of these sets' files."""
        urls = set()
        for rung in (rung for one in sets for rung in one.representations):
            files = rung.init, rung.index, rung.segments and rung.segments.locator(0)
            urls |= {without_query(file.url).rpartition("/")[0] + "/" for file in files if file}
        self._upstream.cache.invalidate_under(urls)

    async def _check(
        self, ladder: Ladder, rung: Representation, source: Source, authority: Authority
    ) -> None:
        wait_s = 0.0 if source.lease.revoked else source.asked_s + _CHECKS_APART_S - time.monotonic()
        source.asked_s = time.monotonic() + max(wait_s, 0.0)
        try:
            await asyncio.sleep(wait_s)
            if locator := source.locator(rung):
                source.lease, source.until_s = self._upstream.cache.lease(locator.url), 0.0
                with contextlib.suppress(SteadycastError):
                    _, now = await self._fetch(locator, authority.for_viewer(ladder.declared))
                    source.until_s = now.until_s
                    if now.meaning != source.meaning and source in ladder.sources.get(rung.id, ()):
                        self.purge([ladder.findings.media_set])
                        self._on_change(ladder)
        finally:
            source.checking = None

    async def _fetch(self, locator: Locator, access: Access) -> tuple[bytes, Source]:
        lease, asked_s = self._upstream.cache.lease(locator.url), time.monotonic()
        data, answer = await access.fetch(locator, MAX_HEADER_BOX_BYTES)
        until_s = answer.dated_s + answer.freshness.lifetime_s
        return data, Source(False, meaning_of(data), lease, asked_s, until_s)
