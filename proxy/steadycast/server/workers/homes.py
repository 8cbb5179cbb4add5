"""Which worker a viewer belongs in. Every worker gives the same answer, from the ticket alone if it can."""

import secrets
import time
import zlib
from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

from steadycast.server.settings import Settings
from steadycast.server.viewers.tickets import Ticket
from steadycast.server.workers.roster import Roster

_MARKS = 2**16  # the last four digits of a viewer's id
# Under auto a prefix's viewers are kept together, unless their worker has this many more than its share.
_CROWDED_RATIO, _CROWDED_SLACK = 1.2, 20
# Plain turns would send every manifest to one worker, if each player opened as many connections as there are.
_GOLDEN = (5**0.5 - 1) / 2


class Move(NamedTuple):
    at_s: float  # all workers have one monotonic clock, and the latest move counts
    worker: int


def _hash(text: str) -> int:
    # A checksum's low bits alone would put prefixes that count upwards in a pattern.
    return zlib.crc32(text.encode(errors="replace")) * 0x9E3779B1 >> 16


class Homes:
    def __init__(self, settings: Settings, roster: Roster, me: int) -> None:
        # Viewers who are each priced alone may be anywhere.
        self.by = "auto" if settings.control.policy == "avr-solo" else settings.groups.by
        self.moves: OrderedDict[str, Move] = OrderedDict()  # by viewer, oldest first
        self._most_moves = settings.limits.viewers
        self._prefixes = settings.groups.prefixes
        self._roster = roster
        self._me = me
        self._turn = me / roster.count

    def of_connection(self, address: str, is_hop: bool) -> int:
        """The best guess before any request has been read. A hop's address says nothing of the viewer."""
        if self.by == "one":
            return self.of_group("")
        worker, roster = self._serving(self._of_prefix(address)), self._roster
        share = sum(roster.viewers) / max(sum(roster.serving), 1)
        crowded = self.by == "auto" and roster.viewers[worker] > _CROWDED_RATIO * share + _CROWDED_SLACK
        if is_hop or crowded:
            self._turn = (self._turn + _GOLDEN) % 1
            return self._serving(int(self._turn * roster.count))
        return worker

    def of_group(self, name: str) -> int:
        return self._serving(_hash(name))

    def of_address(self, address: str) -> int:
        return self._serving(self._of_prefix(address))

    def of_ticket(self, ticket: Ticket, address: str) -> int:
        """Where the viewer is now."""
        move = self.moves.get(ticket.viewer_id)
        return self._serving(move.worker) if move else self._first_home(ticket, address)

    def rightful(self, ticket: Ticket, address: str) -> int:
        """Where it should be. In a given group, a move only says who stood in for its worker."""
        return self.of_ticket(ticket, address) if self.by == "auto" else self._first_home(ticket, address)

    def _first_home(self, ticket: Ticket, address: str) -> int:
        if self.by in ("one", "url"):
            return self.of_group(ticket.group if self.by == "url" else "")
        mark = (int(ticket.viewer_id[12:], 16) - self._check(ticket.viewer_id[:12])) % _MARKS
        if mark < self._roster.count:
            return self._serving(mark)
        # It is from another instance, or from before the number of workers changed.
        return self.of_address(address) if self.by == "address" else self.of_group(ticket.viewer_id)

    def viewer_id(self, address: str) -> str:
        """A new one, which names its home: that must be found again if the viewer's address changes."""
        home = self._of_prefix(address) % self._roster.count if self.by == "address" else self._me
        own = secrets.token_hex(6)
        return f"{own}{(self._check(own) + home) % _MARKS:04x}"

    def move(self, viewer_id: str, worker: int) -> None:
        self.learn([(viewer_id, Move(time.monotonic(), worker))])

    def learn(self, moves: Iterable[tuple[str, Move]]) -> None:
        for viewer_id, move in moves:
            self.moves[viewer_id] = max(move, self.moves.pop(viewer_id, move))
            if len(self.moves) > self._most_moves:
                self.moves.popitem(last=False)

    def _check(self, own: str) -> int:
        return _hash(f"{own} {self._roster.count}")

    def _of_prefix(self, address: str) -> int:
        return _hash(str(self._prefixes.network(address)))

    def _serving(self, number: int) -> int:
        worker = self._roster.stand_in(number % self._roster.count)
        return self._me if worker is None else worker
