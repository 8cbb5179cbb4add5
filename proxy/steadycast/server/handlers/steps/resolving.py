"""Finds the ladder, and the treatment, that an HLS segment's URL means."""

import asyncio
import time

from steadycast.formats.hls.stretches import INIT_CHANGES, ends
from steadycast.formats.treatment import Treatment
from steadycast.formats.urls import sendable, without_query
from steadycast.server.handlers.steps.refreshing import Lister
from steadycast.server.http.responder import Responder
from steadycast.server.origin.allowed import AllowedOrigins
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.titles.library import Library
from steadycast.server.viewers.listed import Listed
from steadycast.server.viewers.playlist_roles import PlaylistRole
from steadycast.server.viewers.sessions import Session
from steadycast.server.viewers.tickets import MediaPath, Role

_LOOK_AGAIN_S = 0.27  # just over the time for which a playlist is fresh in a hurry
_PATIENCE_S = 1.0  # for the other rungs' playlists, where the segment can be sent without them
_BREAK_PATIENCE_S = 2.5  # the same for a new stretch, where more is lost without them
_STALLED_SEGMENTS = 2  # a rung that is further behind is not waited for


class Resolver:
    def __init__(self, origins: AllowedOrigins, library: Library, lister: Lister) -> None:
        self._origins = origins
        self._library = library
        self._lister = lister

    async def resolve(self, responder: Responder, session: Session, path: MediaPath) -> MediaPath:
        """The same request under its ladder's role, or as plain load if it has none."""
        role = PlaylistRole.parse(path.role)
        listed = await self._lister.listed(responder, session, role.key, path)
        made_up = role.kind == Role.LISTED_FILES
        url = "" if made_up else self._origins.url(self._origins.numbered(path.number, path.rest))
        if not self._is_ready(session, listed, role, url):
            await self._catch_up(responder, session, listed, role, path, url)
        ladder = listed.ladders.get(role.set_key)
        if ladder and listed.was_given(sendable(url)):
            ladder.vouch(url)
        kind = _kind(session, listed, role, ladder, url)
        return path._replace(role=kind if kind == Role.PLAIN else kind + (ladder.key if ladder else "-"))

    async def _catch_up(
        self,
        responder: Responder,
        session: Session,
        listed: Listed,
        role: PlaylistRole,
        path: MediaPath,
        url: str,
    ) -> None:
        """Reads the rungs' playlists. Live, one may be a little behind the viewer's, and is read again."""
        if listed.listing is None or role.set_at is None:
            return
        ladder = listed.ladders.get(role.set_key)
        awaited = ladder is None and listed.awaited == role.set_key
        is_new = not (awaited or (ladder and ladder.title and not ladder.closed))
        until_s = responder.began_s + (_BREAK_PATIENCE_S if is_new else _PATIENCE_S)
        authority = self._lister.authority(responder.asker, session, listed.listing, path)
        running = listed.refreshing.get(role.set_at)
        while True:
            task = self._lister.refresh(session, listed, role.set_at, authority, hurry=True)
            await asyncio.wait([task], timeout=None if is_new else max(until_s - time.monotonic(), 0.0))
            if self._is_ready(session, listed, role, url):
                return
            if task is running and task.done():  # it was not in a hurry
                continue
            if not listed.live or awaited or time.monotonic() + _LOOK_AGAIN_S > until_s:
                listed.awaited = listed.awaited if role.set_key in listed.ladders else role.set_key
                return
            await asyncio.sleep(_LOOK_AGAIN_S)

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

    def _is_ready(self, session: Session, listed: Listed, role: PlaylistRole, url: str) -> bool:
        if (ladder := listed.ladders.get(role.set_key)) is None:
            return role.set_key in listed.passed
        switching, found = session.ticket.treatment is Treatment.SWITCH, ladder.findings
        if ladder.closed or ladder.title is None or (switching and found.trouble and not found.tracks):
            return False
        if not ladder.live or ladder.ranged:
            return True
        asked = self._library.find(ladder, url, 0)
        if asked is None or asked.time_s is None or not (switching and found.tracks):
            return asked is not None
        return not any(0 <= asked.time_s - end < _STALLED_SEGMENTS for end in ends(found.media_set))


def _kind(session: Session, listed: Listed, role: PlaylistRole, ladder: Ladder | None, url: str) -> Role:
    treatment = session.ticket.treatment
    if role.kind == Role.LISTED_FILES:
        return Role.FILES
    if treatment is Treatment.SWITCH and _switches(listed, role, ladder, url):
        return Role.SWITCH
    if ladder is None or ladder.title is None or treatment is Treatment.PASS:
        return Role.PLAIN
    return _unswitched(session)


def _switches(listed: Listed, role: PlaylistRole, ladder: Ladder | None, url: str) -> bool:
    """A stretch goes on as it began. Only an init segment that was sent as it is rules out a later start."""
    began, rungs = listed.switched.get(role.set_key), ladder.rungs if ladder else ()
    inits = {sendable(without_query(rung.init.url)) for rung in rungs if rung.init}
    if ladder is None or not ladder.findings.tracks or ladder.ranged:
        switches = False
    elif (
        role.is_init
        and ladder.declared.obstacle == INIT_CHANGES
        and sendable(without_query(url)) not in inits
    ):
        switches = False  # the ladder knows only the stretch's first
    elif began is not None:
        switches = began
    else:
        switches = ladder.findings.verdict.treatment is Treatment.SWITCH
        if not role.is_init:  # a break need not name its init segment again
            switches &= inits.isdisjoint(listed.plain_inits)
        for init in inits if switches else ():
            listed.plain_inits.pop(init, None)
    if switches or role.is_init:
        listed.switched[role.set_key] = switches
    if role.is_init and not switches:
        listed.note_plain_init(sendable(without_query(url)))
    return switches


def _unswitched(session: Session) -> Role:
    return Role.OBSERVE if session.ticket.treatment is Treatment.OBSERVE else Role.HINT
