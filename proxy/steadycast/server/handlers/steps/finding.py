"""Finds the ladder that a viewer is on, and the segment that its URL means."""

import re
from itertools import takewhile
from operator import eq

from steadycast.formats.showing import INIT_NAME, SEGMENT_SUFFIX, TS_SUFFIX, Offer
from steadycast.formats.urls import without_query
from steadycast.server.http import ranges
from steadycast.server.http.refusal import RefusedError
from steadycast.server.http.responder import Responder
from steadycast.server.origin.client import OriginClient
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.titles.library import Library
from steadycast.server.titles.reloading import Reloader
from steadycast.server.titles.segment_index import segments_of
from steadycast.server.viewers.sessions import Binding, Session
from steadycast.server.viewers.tickets import MediaPath, Role, loggable

_RELOAD_EVERY_S = 2.0
_BINDINGS = 8  # a viewer needs its period's and the next one's
_SUFFIXES = "|".join(map(re.escape, (SEGMENT_SUFFIX, TS_SUFFIX)))
_FILE = re.compile(rf"/(?:{re.escape(INIT_NAME)}|([0-9]{{1,20}})(?:{_SUFFIXES}))(?:\?.*)?")
SWITCHED_ROLES = (Role.SWITCH, Role.FILES)


class Finder:
    def __init__(self, upstream: OriginClient, library: Library, reloader: Reloader, tally: Tally) -> None:
        self._origins = upstream.origins
        self._signatures = upstream.signatures
        self._library = library
        self._reloader = reloader
        self._tally = tally

    async def find(
        self, responder: Responder, session: Session, path: MediaPath
    ) -> tuple[Binding, AskedSegment] | None:
        """None if the request cannot be steered."""
        binding = session.bindings.get(path.role)
        if binding is None or binding.ladder.closed or _lost_its_tracks(binding.ladder, path):
            binding = await self._bind(responder, session, path)
            if binding is None:
                return None
        ladder, kind = binding.ladder, path.role[0]
        switched = kind in SWITCHED_ROLES
        if not ladder.title or (switched and not ladder.findings.tracks):
            return None
        ladder.used_s = responder.began_s
        key = path.number, path.rest, kind if switched else responder.asker.range
        if asked := ladder.asked_before.get(key):
            return binding, asked
        asked = (
            _by_name(ladder, path)
            if kind == Role.FILES
            else await self._by_url(responder, session, ladder, path)
        )
        if asked is not None:
            return binding, ladder.remember(key, asked)
        if kind != Role.SWITCH:
            return None
        # It still needs its own rung's parameter sets put back.
        message = f"{loggable(responder.target, self._signatures)} is not in the MPD, and is not switched"
        self._tally.fallback("unknown_segment", message)
        url, offered = self._url(path), ladder.behind(session.ticket.caps)
        if session.ticket.offer is Offer.SINGLE:
            return binding, AskedSegment((binding.allowed or offered)[-1], url)
        return binding, AskedSegment(_likeliest(binding, offered, url), url)

    @staticmethod
    def known(session: Session, path: MediaPath, now_s: float) -> tuple[Binding, AskedSegment] | None:
        """What `find` would give for a switched request, if nothing has to be looked for."""
        if (binding := session.bindings.get(path.role)) is None:
            return None
        ladder = binding.ladder
        if ladder.closed or ladder.title is None or not ladder.findings.tracks:
            return None
        ladder.used_s = now_s
        asked = ladder.asked_before.get((path.number, path.rest, path.role[0]))
        return None if asked is None else (binding, asked)

    async def binding(self, responder: Responder, session: Session, path: MediaPath) -> Binding | None:
        """For a request whose segment is known already."""
        if binding := session.bindings.get(path.role) or await self._bind(responder, session, path):
            binding.ladder.used_s = responder.began_s
        return binding

    async def _bind(self, responder: Responder, session: Session, path: MediaPath) -> Binding | None:
        role = path.role
        ladder = self._library.ladders.get(role[1:])
        if ladder is None or ladder.probing or ladder.findings.trouble:
            ladder = await self._reload(responder, session, path, role[1:]) or ladder
        if ladder is None:
            return None
        binding = Binding(ladder, session.ticket.viewer_id + (f".{ladder.slot}" if ladder.slot else ""))
        if ladder.title and (ladder.findings.tracks or role[0] in (Role.HINT, Role.OBSERVE)):
            if len(session.bindings) >= _BINDINGS:
                del session.bindings[next(iter(session.bindings))]
            if had := session.bearings.pop(role, None):
                binding.last_rung, binding.sent, binding.pacer, binding.cadence = had
            session.bindings[role] = binding
        return binding

    async def _by_url(
        self, responder: Responder, session: Session, ladder: Ladder, path: MediaPath
    ) -> AskedSegment | None:
        url = self._url(path)
        first_byte = 0 if path.role[0] == Role.SWITCH else ranges.first_byte(responder.asker.range)
        asked = self._library.find(ladder, url, first_byte)
        if asked is None and ladder.live and responder.began_s - session.reloaded_s > _RELOAD_EVERY_S:
            session.reloaded_s = responder.began_s
            await self._reload(responder, session, path, ladder.key)
            asked = self._library.find(ladder, url, first_byte)
        return asked

    async def _reload(
        self, responder: Responder, session: Session, path: MediaPath, key: str
    ) -> Ladder | None:
        if session.listed:  # `refreshing` keeps its ladders
            return None
        places, query = session.mpd_places(path), path.rest.partition("?")[2]
        return await self._reloader.reload(places, responder.asker, key, session.holder, query)

    def _url(self, path: MediaPath) -> str:
        return self._origins.url(self._origins.numbered(path.number, path.rest))


def _lost_its_tracks(ladder: Ladder, path: MediaPath) -> bool:
    """Its files changed and could not be read just then, or not by the viewer who noticed."""
    return not ladder.findings.tracks and bool(ladder.findings.trouble) and path.role[0] in SWITCHED_ROLES


def _by_name(ladder: Ladder, path: MediaPath) -> AskedSegment:
    """For the names that the proxy gives to byte ranges."""
    name = _FILE.fullmatch(path.rest)
    if name and path.number in map(str, range(len(ladder.rungs))):
        shown = int(path.number)
        if asked := ladder.find_time(shown, int(name[1])) if name[1] else AskedSegment(shown, is_init=True):
            asked.query = path.rest.partition("?")[2]
            return asked
    raise RefusedError(404, "there is no such segment")


def _likeliest(binding: Binding, offered: tuple[int, ...], url: str) -> int:
    """The rung whose URLs start and end most like this one; of equals, the one that was last asked for."""
    name = without_query(url)

    def likeness(at: int) -> tuple[int, bool, int]:
        locator = segments_of(binding.ladder.rungs[at]).locator(0)
        known = without_query(locator.url) if locator else ""
        shared = _same_at_start(name, known) + _same_at_start(name[::-1], known[::-1])
        return shared, (at,) == binding.allowed[-1:], at

    return max(offered, key=likeness)


def _same_at_start(one: str, other: str) -> int:
    return sum(takewhile(bool, map(eq, one, other)))
