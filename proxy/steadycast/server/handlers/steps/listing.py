"""Keeps an HLS viewer's ladders up to date, and finds the one that a segment's URL means."""

import asyncio
import contextlib
import time
from dataclasses import replace

from steadycast.errors import SteadycastError
from steadycast.formats.hls.playlist_text import without_directives
from steadycast.formats.hls.stretches import ends
from steadycast.formats.limits import MAX_MANIFEST_BYTES
from steadycast.formats.locators import Locator
from steadycast.formats.treatment import Treatment
from steadycast.formats.urls import without_query
from steadycast.server.http.headers import Asker
from steadycast.server.http.responder import Responder
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import SharedResponse
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.titles.library import Library
from steadycast.server.titles.playlists import Listing
from steadycast.server.titles.privacy import Authority
from steadycast.server.titles.tokens import with_query
from steadycast.server.viewers.playlist_roles import PlaylistRole
from steadycast.server.viewers.sessions import Listed, Session
from steadycast.server.viewers.tickets import MediaPath, Role

_LOOK_AGAIN_S = 1.0
_APART_SEGMENTS = 5  # live rungs that end further apart than this may have been numbered anew
_REPROBE_S = 10.0


class Lister:
    def __init__(self, upstream: OriginClient, library: Library, tally: Tally, clear_only: bool) -> None:
        self.clear_only = clear_only  # encrypted video is not to be switched
        self._upstream = upstream
        self._library = library
        self._tally = tally

    async def listed(self, responder: Responder, session: Session, key: str, path: MediaPath) -> Listed:
        """What the viewer follows. Its `listing` is None if the multivariant playlist cannot be had."""
        if session.listed is None or session.listed.key != key:
            session.listed = Listed(key)
        listed = session.listed
        if listed.listing is None:
            listed.listing = await self._library.playlists.known(key)
        if listed.listing is None and responder.began_s - session.reloaded_s > _LOOK_AGAIN_S:
            session.reloaded_s = responder.began_s
            listed.listing = await self._from_origin(responder.asker, session, path)
        return listed

    def authority(
        self,
        asker: Asker,
        session: Session,
        listing: Listing,
        path: MediaPath,
        answer: SharedResponse | None = None,
    ) -> Authority:
        """As when the viewer got its multivariant playlist, with what the origin's latest `answer` adds."""
        query = without_directives(path.rest).partition("?")[2]
        url = with_query(listing.top.url, session.ticket.mpd.target.partition("?")[2])
        if answer is None:
            return Authority(self._upstream, asker, url, asked_query=query)
        return replace(Authority.given(self._upstream, asker, answer, query), mpd_url=url)

    def refresh(
        self, session: Session, listed: Listed, set_at: int, authority: Authority, hurry: bool = False
    ) -> asyncio.Task[None]:
        """Reads the set's other playlists, and probes what is new in them. One runs at a time."""
        if listed.refreshing is None or listed.refreshing.done():
            listed.refreshing = asyncio.create_task(self._refresh(session, listed, set_at, authority, hurry))
        return listed.refreshing

    async def resolve(self, responder: Responder, session: Session, path: MediaPath) -> MediaPath:
        """The same request under its ladder's role, or as plain load if it has none."""
        role = PlaylistRole.parse(path.role)
        listed = await self.listed(responder, session, role.key, path)
        if listed.refreshing and not listed.refreshing.done() and not self._is_ready(listed, role, path):
            await asyncio.shield(listed.refreshing)
        due = responder.began_s - listed.missed_s > _LOOK_AGAIN_S
        if due and listed.listing and role.set_at is not None and not self._is_ready(listed, role, path):
            listed.missed_s = responder.began_s
            authority = self.authority(responder.asker, session, listed.listing, path)
            await asyncio.shield(self.refresh(session, listed, role.set_at, authority, hurry=True))
        ladder = listed.ladders.get(role.set_key)
        kind = _kind(session, listed, role, ladder)
        return path._replace(role=kind if kind == Role.PLAIN else kind + (ladder.key if ladder else "-"))

    def first_part(self, session: Session, path: MediaPath) -> tuple[MediaPath, AskedSegment | None]:
        """As `resolve`, but at once. The first part of each segment stands for it, and the rest are load."""
        role, listed, origins = PlaylistRole.parse(path.role), session.listed, self._upstream.origins
        ladder = listed and listed.ladders.get(role.set_key)
        if listed and ladder and ladder.title and session.ticket.treatment is not Treatment.PASS:
            rung, numbers = listed.parts
            number = numbers.get(without_query(origins.url(origins.numbered(path.number, path.rest))))
            if number is not None and rung < len(ladder.rungs) and listed.parts_of != (rung, number):
                listed.parts_of = rung, number
                return path._replace(role=_unswitched(session) + ladder.key), ladder.find_part(rung, number)
        return path._replace(role=Role.PLAIN), None

    def _is_ready(self, listed: Listed, role: PlaylistRole, path: MediaPath) -> bool:
        if (ladder := listed.ladders.get(role.set_key)) is None:
            return role.set_key in listed.passed
        if ladder.closed or ladder.title is None or (ladder.findings.trouble and not ladder.findings.tracks):
            return False
        if not ladder.live or ladder.ranged:
            return True
        origins = self._upstream.origins
        asked = self._library.find(ladder, origins.url(origins.numbered(path.number, path.rest)), 0)
        if asked is None or asked.time_s is None or not ladder.findings.tracks:
            return asked is not None
        return asked.time_s < min(ends(ladder.findings.media_set))  # every rung has it

    async def _refresh(
        self, session: Session, listed: Listed, set_at: int, authority: Authority, hurry: bool
    ) -> None:
        assert listed.listing is not None
        library = self._library
        try:
            joined = await library.playlists.join(
                listed.listing, authority, set_at, live=listed.live, hurry=hurry, clear_only=self.clear_only
            )
            document = joined.document
            listed.live = document.manifest.live
            ladders = await library.open(document, document.entries, authority, False, session.holder)
            session.follow(ladders.values())
            listed.passed = {
                entry.media_set.key for entry in document.entries if entry.verdict.cause == "other_host"
            }
            listed.take(
                {
                    entry.media_set.key: ladders[entry.key]
                    for entry in document.entries
                    if entry.key in ladders
                }
            )
            for ladder in ladders.values():
                ladder.outdated |= _has_drifted(ladder)
            for entry in document.entries:
                if entry.media_set.problem:
                    url = self._upstream.signatures.identity(document.manifest.url)
                    self._tally.fallback("probe_failed", f"{url}: {entry.media_set.problem}")
        except Exception as error:
            self._tally.fallback("internal_error", "a title's playlists could not be joined", error)

    async def _from_origin(self, asker: Asker, session: Session, path: MediaPath) -> Listing | None:
        origins = self._upstream.origins
        for place in session.mpd_places(path):
            if place.origin < len(origins.urls):
                with contextlib.suppress(SteadycastError):
                    with await self._upstream.open(Locator(origins.url(place)), asker) as reader:
                        data = await reader.read_all(MAX_MANIFEST_BYTES)
                    return await self._library.playlists.listing(data, reader.answer.url)
        return None


def _has_drifted(ladder: Ladder) -> bool:
    if (
        not (ladder.findings.lags and ladder.findings.tracks)
        or time.monotonic() - ladder.probed_s < _REPROBE_S
    ):
        return False
    return max(edges := ends(ladder.findings.media_set)) - min(edges) > _APART_SEGMENTS


def _kind(session: Session, listed: Listed, role: PlaylistRole, ladder: Ladder | None) -> Role:
    """Under an init segment, a stretch goes on as it began. MPEG-TS has none, and can start to switch."""
    treatment = session.ticket.treatment
    if role.kind == Role.LISTED_FILES:
        return Role.FILES
    began = listed.switched.get(role.set_key)
    if treatment is Treatment.SWITCH and ladder and ladder.findings.tracks and not ladder.ranged:
        switches = ladder.findings.verdict.treatment is Treatment.SWITCH if began is None else began
    else:
        switches = False
    if switches or (began is None and not (ladder and ladder.declared.self_contained)):
        listed.switched[role.set_key] = switches
    if switches:
        return Role.SWITCH
    if ladder is None or ladder.title is None or treatment is Treatment.PASS:
        return Role.PLAIN
    return _unswitched(session)


def _unswitched(session: Session) -> Role:
    return Role.OBSERVE if session.ticket.treatment is Treatment.OBSERVE else Role.HINT
