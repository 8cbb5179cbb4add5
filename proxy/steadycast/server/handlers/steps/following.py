"""Carries a playing viewer over changes in its ladder, though it holds URLs and init segments from before."""

from dataclasses import replace
from math import inf, nextafter

from steadycast.formats.mp4.track import Track, read_track
from steadycast.server.handlers.steps.finding import SWITCHED_ROLES, Finder
from steadycast.server.http.responder import Responder
from steadycast.server.origin.allowed import AllowedOrigins
from steadycast.server.titles.identity import SET_KEY_CHARACTERS
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.viewers.sessions import Binding, HeldInit, Session
from steadycast.server.viewers.tickets import MediaPath

_HELD_INITS = 64  # a few periods' ladders


class Follower:
    def __init__(self, finder: Finder, origins: AllowedOrigins) -> None:
        self.binding = finder.binding
        self._finder = finder
        self._origins = origins

    async def find(
        self, responder: Responder, session: Session, path: MediaPath
    ) -> tuple[Binding, AskedSegment] | None:
        """As the finder, but on the viewer's latest ladder, and for the init segment that it holds."""
        if session.treatments:
            path = self._on_latest_ladder(session, path, responder.began_s)
        found = await self._finder.find(responder, session, path)
        return _for_held_init(session, found) if found and session.inits else found

    def known(self, session: Session, path: MediaPath, now_s: float) -> tuple[Binding, AskedSegment] | None:
        """Likewise."""
        if session.treatments:
            path = self._on_latest_ladder(session, path, now_s)
        found = self._finder.known(session, path, now_s)
        return _for_held_init(session, found) if found and session.inits else found

    def _on_latest_ladder(self, session: Session, path: MediaPath, now_s: float) -> MediaPath:
        if (binding := session.bindings.get(path.role)) is None:
            return path
        kind, shown = path.role[0], session.treatments.get(binding.ladder.declared.key)
        latest = shown and shown.ladder
        if not (shown and latest and latest.title) or latest is binding.ladder:
            return path
        url = self._origins.url(self._origins.numbered(path.number, path.rest))
        if bool(shown.behind) == (kind in SWITCHED_ROLES) and latest.find(url):
            return path._replace(role=kind + latest.key)
        # It asks for a rung that is gone, and those that are left can stand in for that.
        left = {rung.id for rung in latest.rungs}
        for at, rung in enumerate(binding.ladder.rungs):
            if rung.id not in left:
                binding.avoided[at] = nextafter(now_s, inf)  # for this request alone: it may come back
        return path


def hold_init(session: Session, ladder: Ladder, asked: AskedSegment, data: bytes) -> None:
    """Notes the switched init segment that a viewer is sent."""
    session.inits[_name(ladder, asked)] = HeldInit(read_track(data, ladder.format.empty_edits))
    if len(session.inits) > _HELD_INITS:
        del session.inits[next(iter(session.inits))]


def _for_held_init(session: Session, found: tuple[Binding, AskedSegment]) -> tuple[Binding, AskedSegment]:
    ladder, asked = found[0].ladder, found[1]
    held = session.inits.get(_name(ladder, asked))
    if held is None or held.suits is ladder.findings.tracks or not ladder.findings.tracks:
        return found
    if _same(held.track, ladder.target(asked.rung)):
        held.suits = ladder.findings.tracks
        return found
    return found[0], replace(asked, target=held.track, copies={})


def _name(ladder: Ladder, asked: AskedSegment) -> tuple[str, str]:
    return ladder.key[:SET_KEY_CHARACTERS], ladder.rungs[asked.rung].id


def _same(held: Track, target: Track | None) -> bool:
    return target is None or held == target
