"""What the proxy remembers of each viewer between requests. All of it can be rebuilt from the ticket."""

import zlib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from steadycast.formats.mp4.track import Track
from steadycast.formats.urls import sendable
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.stamp import Stamp
from steadycast.server.titles.ladder import AskedSegment, Ladder, Shown
from steadycast.server.titles.library import Holder
from steadycast.server.viewers.cadence import Cadence
from steadycast.server.viewers.listed import Listed
from steadycast.server.viewers.pacing import Pacer
from steadycast.server.viewers.returning import Fingerprint
from steadycast.server.viewers.tickets import MediaPath, Role, Ticket

_RETRY_SEGMENTS = 2  # a repeat of one of the last so many is a retry; an older one is a seek back
_REMEMBERED_SEGMENTS = 16  # for Range requests
_REMEMBERED_ANSWERS = 16  # of video, audio and text together
_ALIKE = 64  # players at one address that only their tokens tell apart
_DUE = 0.8  # of the MPD's update period
_DEEPEST = 32  # folders
_AVOID_S = 20.0
_BINDING_NAMES = 16  # each new period of a signed live stream would else leave one behind


@dataclass(slots=True)
class Binding:
    """A viewer's way through one ladder."""

    ladder: Ladder
    viewer_id: str
    allowed: tuple[int, ...] = ()  # the last is the shown rung
    sent: dict[int, int] = field(default_factory=dict)  # recent segments' rungs, oldest first
    last_rung: int | None = None
    answered_s: float = 0.0  # when a rung was last settled on
    avoided: dict[int, float] = field(default_factory=dict)  # rungs that failed, and until when
    pacer: Pacer = field(default_factory=Pacer)
    cadence: Cadence | None = None  # only where its link is hidden

    def earlier_rung(self, segment: int, partial: bool) -> int | None:
        """The rung that a retry, or a request for a part, must get again."""
        rung = self.sent.get(segment)
        return rung if rung is None or partial or segment in list(self.sent)[-_RETRY_SEGMENTS:] else None

    def avoid(self, rung: int, now_s: float) -> None:
        self.avoided[rung] = now_s + _AVOID_S

    def remember(self, segment: int, rung: int) -> None:
        sent = self.sent
        sent.pop(segment, None)
        sent[segment] = rung
        if len(sent) > _REMEMBERED_SEGMENTS:
            del sent[next(iter(sent))]


class Bearings(NamedTuple):
    """What a viewer that moves to another worker keeps of a binding."""

    last_rung: int | None
    sent: dict[int, int]
    pacer: Pacer
    cadence: Cadence | None


@dataclass(slots=True)
class HeldInit:
    """A switched init segment that a player has."""

    track: Track
    suits: object = None  # the ladder's tracks under which it was last found to be current


class Spliced(NamedTuple):
    """A switched segment that was sent, in enough detail to make the same bytes again."""

    binding: Binding
    asked: AskedSegment
    rung: int
    stamp: Stamp


# What a URL was last answered with: that, the origin's own bytes, or the checksum of a switched init segment.
Answer = Spliced | Stamp | int


@dataclass(slots=True, eq=False)
class Session:
    text: str  # of the ticket
    ticket: Ticket
    address: str
    group: str
    seen_s: float
    viewer_id: str  # the controller's name for the stream that it last asked for
    steered: bool = True  # False beyond the limit on viewers, where nothing is remembered
    bindings: dict[str, Binding] = field(default_factory=dict)  # by the role in the path
    bearings: dict[str, Bearings] = field(default_factory=dict)  # likewise, until it is bound again
    answers: dict[MediaPath, Answer] = field(default_factory=dict)  # oldest first
    inits: dict[tuple[str, str], HeldInit] = field(default_factory=dict)  # by set and Representation
    reloaded_s: float = float("-inf")
    listed: Listed | None = None
    # For a live MPD:
    treatments: dict[str, Shown] = field(default_factory=dict)  # as first shown, by set
    keys_switched: bool = False  # its Location says that its encrypted video is switched
    keep_bases: bool = False  # see `Layout.keep_bases`; its Location says this too
    fingerprint: Fingerprint | None = None  # None once it has heeded Location
    refreshed_at: Place | None = None
    refreshed_s: float = 0.0

    @property
    def holder(self) -> Holder:
        shown = (one.ladder for one in self.treatments.values() if one.ladder)
        bound = (one.ladder for one in self.bindings.values())
        listed = self.listed.ladders.values() if self.listed else ()
        return Holder(self.ticket.viewer_id, {*shown, *bound, *listed})

    def follow(self, ladders: Iterable[Ladder]) -> None:
        """Moves to the ladders that have the latest tokens for those that it is on, under either name."""
        for ladder in ladders:
            for role, binding in list(self.bindings.items()):
                old = binding.ladder
                if old is not ladder and old.identity == ladder.identity and ladder.title is old.title:
                    binding.ladder = ladder
                    self.bindings.setdefault(role[0] + ladder.key, binding)
        for role in list(self.bindings)[:-_BINDING_NAMES]:
            del self.bindings[role]

    def mpd_places(self, path: MediaPath) -> list[Place]:
        """Where its MPD may be. What a short ticket left out is taken from the URL of a segment."""
        mpd, checksum = self.ticket.mpd, self.ticket.mpd_checksum
        if self.refreshed_at or checksum is None:
            return [self.refreshed_at or mpd]
        # Nothing in such a URL would show that a guess named another video.
        if path.role[0] in (Role.FILES, Role.LISTED_FILES):
            return []
        own, _, query = sendable(path.rest).partition("?")
        folders = own.split("/", _DEEPEST)[:-1]
        guesses = ("/".join(folders[:depth]) + mpd.target for depth in range(len(folders) + 1))
        found = next((one for one in guesses if zlib.crc32(one.encode()) == checksum), None)
        targets = [] if found is None else [f"{found}?{query}", found] if query else [found]
        return [Place(mpd.origin, target) for target in targets]

    def note(self, path: MediaPath, answer: Answer) -> None:
        answers = self.answers
        answers.pop(path, None)
        answers[path] = answer
        if len(answers) > _REMEMBERED_ANSWERS:
            del answers[next(iter(answers))]


class Sessions:
    def __init__(self, limit: int, idle_s: float) -> None:
        self.limit = limit
        self._idle_s = 1.5 * idle_s  # a session's label must outlast the controller's viewer
        self.by_ticket: dict[str, Session] = {}
        self.by_id: dict[str, Session] = {}
        self.by_fingerprint: dict[Hashable, list[Session]] = {}  # by its lasting part

    def __len__(self) -> int:
        return len(self.by_ticket)

    @property
    def full(self) -> bool:
        return len(self.by_ticket) >= self.limit

    def open(self, text: str, ticket: Ticket, address: str, group: str, now_s: float) -> Session:
        session = Session(text, ticket, address, group, now_s, ticket.viewer_id, steered=not self.full)
        if session.steered:
            self.by_ticket[text] = self.by_id[ticket.viewer_id] = session
        return session

    def of_viewer(self, viewer_id: str) -> Session | None:
        """`viewer_id` is the controller's, which has a suffix for a player's second stream."""
        return self.by_id.get(viewer_id.partition(".")[0])

    def set_fingerprint(self, session: Session, fingerprint: Fingerprint | None) -> None:
        if (old := session.fingerprint) and session in (alike := self.by_fingerprint.get(old.lasting, [])):
            alike.remove(session)
            if not alike:
                del self.by_fingerprint[old.lasting]
        session.fingerprint = fingerprint
        if fingerprint is not None and session.steered:
            alike = self.by_fingerprint.setdefault(fingerprint.lasting, [])
            alike[:] = [*alike[1 - _ALIKE :], session]

    def returning(self, fingerprint: Fingerprint, update_period_s: float, now_s: float) -> Session | None:
        """The viewer that this is a refresh by, if its player ignores Location."""
        alike = [
            (one, one.fingerprint)
            for one in self.by_fingerprint.get(fingerprint.lasting, ())
            if one.fingerprint
        ]
        same = [(one, earlier) for one, earlier in alike if earlier.tokens == fingerprint.tokens]
        for session, earlier in same[-1:] or alike:
            is_due = now_s - session.refreshed_s >= _DUE * update_period_s
            if (same or update_period_s) and fingerprint.continues(earlier, is_due):
                return session
        return None

    def sweep(self, now_s: float) -> None:
        oldest_s = now_s - self._idle_s
        for session in [session for session in self.by_ticket.values() if session.seen_s < oldest_s]:
            del self.by_ticket[session.text]
            self.by_id.pop(session.ticket.viewer_id, None)
            self.set_fingerprint(session, None)
