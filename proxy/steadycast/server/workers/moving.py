"""A worker's sessions, of which some are to move to another worker, and what such a viewer takes along."""

from typing import NamedTuple

from steadycast.control import Controller, Match, Record, Viewer
from steadycast.server.handlers.steps.resumes import is_partial
from steadycast.server.http.responder import Responder
from steadycast.server.settings import Settings
from steadycast.server.viewers.sessions import Bearings, Session, Sessions, Spliced
from steadycast.server.viewers.tickets import MediaPath, Role, Ticket
from steadycast.server.workers.roster import Roster

# A player that always has a segment under way is moved after this long, and that one is not counted.
_PATIENCE_S = 8.0
_NOT_VIDEO = (Role.PLAIN, Role.MANIFEST, Role.PLAYLIST)


class Leaving(NamedTuple):
    session: Session
    worker: int
    since_s: float
    match: Match | None  # None if it is going back to a worker that was down


class Luggage(NamedTuple):
    text: str
    ticket: Ticket
    address: str
    group: str
    bearings: dict[str, Bearings]
    records: list[Record]
    match: Match | None


class WorkerSessions(Sessions):
    """The limit is on all workers' viewers together.

    One that is to leave is kept out of `by_ticket`, so that its requests alone take the slow way.
    """

    def __init__(self, settings: Settings, roster: Roster, me: int) -> None:
        super().__init__(settings.limits.viewers, settings.control.idle_s)
        self.leaving: dict[str, Leaving] = {}
        # Those that have left, but whose players ask here for a live manifest without their ticket.
        self._returning: dict[str, Session] = {}
        self._roster = roster
        self._me = me

    def __len__(self) -> int:
        return len(self.by_ticket) + len(self.leaving)

    @property
    def full(self) -> bool:
        return sum(self._roster.viewers) >= self.limit

    def open(self, text: str, ticket: Ticket, address: str, group: str, now_s: float) -> Session:
        session = super().open(text, ticket, address, group, now_s)
        self._roster.viewers[self._me] = len(self)
        return session

    def sweep(self, now_s: float) -> None:
        super().sweep(now_s)
        for one in [*(one.session for one in self.leaving.values()), *self._returning.values()]:
            if now_s - one.seen_s > self._idle_s:
                self._forget(one)
                self._returning.pop(one.text, None)
                self.set_fingerprint(one, None)
        self._roster.viewers[self._me] = len(self)

    def send_away(self, now_s: float, session: Session, worker: int, match: Match | None = None) -> None:
        """At its next chance."""
        earlier = self.leaving.get(session.text)
        self.by_ticket.pop(session.text, None)
        self.leaving[session.text] = Leaving(session, worker, earlier.since_s if earlier else now_s, match)

    def keep(self, session: Session) -> None:
        del self.leaving[session.text]
        self.by_ticket[session.text] = session

    def pack(self, now_s: float, leaving: Leaving, controller: Controller) -> Luggage:
        session = leaving.session
        self._forget(session)
        self._roster.viewers[self._me] = len(self)
        if session.fingerprint:
            self._returning[session.text] = session
        bearings = session.bearings | {
            role: Bearings(one.last_rung, one.sent, one.pacer, one.cadence)
            for role, one in session.bindings.items()
        }
        records = [controller.release(now_s, viewer) for viewer in _streams(session, controller)]
        return Luggage(
            session.text, session.ticket, session.address, session.group, bearings, records, leaving.match
        )

    def unpack(self, now_s: float, luggage: Luggage, controller: Controller) -> None:
        if session := self._returning.pop(luggage.text, None):
            self.by_ticket[luggage.text] = self.by_id[luggage.ticket.viewer_id] = session
            session.bindings.clear()
            session.answers.clear()
        elif not (session := self.by_ticket.get(luggage.text)):
            session = self.open(luggage.text, luggage.ticket, luggage.address, luggage.group, now_s)
        session.bearings = luggage.bearings
        for record in luggage.records:
            controller.admit(now_s, record, luggage.match)

    def _forget(self, session: Session) -> None:
        self.leaving.pop(session.text, None)
        self.by_id.pop(session.ticket.viewer_id, None)


def _streams(session: Session, controller: Controller) -> list[Viewer]:
    names = {
        session.ticket.viewer_id,
        session.viewer_id,
        *(one.viewer_id for one in session.bindings.values()),
    }
    return list(filter(None, map(controller.find, names)))


def can_leave(responder: Responder, leaving: Leaving, path: MediaPath, controller: Controller) -> bool:
    """Whether the request starts on new video with none under way, so that nothing is left to resume."""
    switched = any(isinstance(answer, Spliced) for answer in leaving.session.answers.values())
    if path.role[0] in _NOT_VIDEO or (switched and is_partial(responder.asker.range)):
        return False
    streams = _streams(leaving.session, controller)
    for meter in list(responder.connection.meters.open):  # one on another connection may just have ended
        if meter.transfer is not None and meter.transfer.viewer in streams:
            meter.look(responder.began_s)
    return all(one.between_segments for one in streams) or responder.began_s - leaving.since_s > _PATIENCE_S
