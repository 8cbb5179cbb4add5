"""Finds the ladder, and the treatment, that an HLS segment's URL means."""

import asyncio

from steadycast.formats.hls.stretches import ends
from steadycast.formats.treatment import Treatment
from steadycast.formats.urls import without_query
from steadycast.server.handlers.steps.refreshing import Lister
from steadycast.server.http.responder import Responder
from steadycast.server.origin.allowed import AllowedOrigins
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.titles.library import Library
from steadycast.server.viewers.playlist_roles import PlaylistRole
from steadycast.server.viewers.sessions import Listed, Session
from steadycast.server.viewers.tickets import MediaPath, Role

_LOOK_AGAIN_S = 1.0
_PATIENCE_S = 1.0  # for the other rungs' playlists, where the segment can be sent without them
_STALLED_SEGMENTS = 2  # a rung that is further behind is not waited for


class Resolver:
    def __init__(self, origins: AllowedOrigins, library: Library, lister: Lister) -> None:
        self._origins = origins
        self._library = library
        self._lister = lister

    async def resolve(self, responder: Responder, session: Session, path: MediaPath) -> MediaPath:
        """The same request under its ladder's role, or as plain load if it has none."""
        role, lister = PlaylistRole.parse(path.role), self._lister
        listed = await lister.listed(responder, session, role.key, path)
        if (
            listed.refreshing
            and not listed.refreshing.done()
            and not self._is_ready(session, listed, role, path)
        ):
            await _wait(listed, role, listed.refreshing)
        due = responder.began_s - listed.missed_s > _LOOK_AGAIN_S
        if (
            due
            and listed.listing
            and role.set_at is not None
            and not self._is_ready(session, listed, role, path)
        ):
            listed.missed_s = responder.began_s
            authority = lister.authority(responder.asker, session, listed.listing, path)
            await _wait(listed, role, lister.refresh(session, listed, role.set_at, authority, hurry=True))
        ladder = listed.ladders.get(role.set_key)
        kind = _kind(session, listed, role, ladder)
        return path._replace(role=kind if kind == Role.PLAIN else kind + (ladder.key if ladder else "-"))

    def first_part(self, session: Session, path: MediaPath) -> tuple[MediaPath, AskedSegment | None]:
        """As `resolve`, but at once. The first part of each segment stands for it, and the rest are load."""
        role, listed, origins = PlaylistRole.parse(path.role), session.listed, self._origins
        ladder = listed and listed.ladders.get(role.set_key)
        if listed and ladder and ladder.title and session.ticket.treatment is not Treatment.PASS:
            rung, numbers = listed.parts
            number = numbers.get(without_query(origins.url(origins.numbered(path.number, path.rest))))
            if number is not None and rung < len(ladder.rungs) and listed.parts_of != (rung, number):
                listed.parts_of = rung, number
                return path._replace(role=_unswitched(session) + ladder.key), ladder.find_part(rung, number)
        return path._replace(role=Role.PLAIN), None

    def _is_ready(self, session: Session, listed: Listed, role: PlaylistRole, path: MediaPath) -> bool:
        if (ladder := listed.ladders.get(role.set_key)) is None:
            return role.set_key in listed.passed
        switching, found = session.ticket.treatment is Treatment.SWITCH, ladder.findings
        if ladder.closed or ladder.title is None or (switching and found.trouble and not found.tracks):
            return False
        if not ladder.live or ladder.ranged:
            return True
        asked = self._library.find(
            ladder, self._origins.url(self._origins.numbered(path.number, path.rest)), 0
        )
        if asked is None or asked.time_s is None or not (switching and found.tracks):
            return asked is not None
        return not any(0 <= asked.time_s - end < _STALLED_SEGMENTS for end in ends(found.media_set))


async def _wait(listed: Listed, role: PlaylistRole, refreshing: asyncio.Task[None]) -> None:
    ladder = listed.ladders.get(role.set_key)
    await asyncio.wait(
        [refreshing], timeout=_PATIENCE_S if ladder and ladder.title and not ladder.closed else None
    )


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
