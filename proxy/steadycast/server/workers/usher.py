"""Takes each connection and request in a worker to the worker where its viewer is at home."""

import asyncio
import contextlib
import re
import socket
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple
from urllib.parse import quote

from steadycast.control import Match
from steadycast.formats.cmcd import parse_cmcd
from steadycast.server.app import Proxy
from steadycast.server.http.acceptor import Acceptor
from steadycast.server.http.responder import Responder
from steadycast.server.origin.freshness import is_media_name
from steadycast.server.settings import Settings
from steadycast.server.viewers.seating import PassedOnError
from steadycast.server.viewers.sessions import Session
from steadycast.server.viewers.tickets import PREFIX, MediaPath, Ticket, read_wishes
from steadycast.server.workers.homes import Homes, Move
from steadycast.server.workers.moving import Luggage, WorkerSessions, can_leave
from steadycast.server.workers.post import LONGEST_MESSAGE_BYTES, Box, Post
from steadycast.server.workers.roster import Roster
from steadycast.server.workers.tunnel import tunnel

_TICKET = re.compile(rb"GET %b([\w.-]+)/" % PREFIX.encode())
_PEEK_BYTES = 256
_MOVES_A_MESSAGE = 1000
_MOST_STRANDED = 100_000

Moves = list[tuple[str, Move]]


class Parcel(NamedTuple):
    """It comes with a player's socket, or with a tunnel's and then the player's."""

    request: bytes = b""  # the one that has been read from it, if any has
    moves: Moves | tuple[()] = ()  # what the sender went by, so that the two cannot pass it back and forth
    luggage: Luggage | None = None


class Usher:
    """It is a `Seating`. Call `start` before anything else."""

    _proxy: Proxy
    _acceptor: Acceptor

    def __init__(self, settings: Settings, roster: Roster, boxes: list[Box], me: int) -> None:
        self.name = f"w{me + 1}"
        self.sessions = WorkerSessions(settings, roster, me)
        self.moved = {"connection": 0, "tunnel": 0, "viewer": 0}
        self.hear: Callable[[bytes], None] = lambda news: None  # is given what another worker `tells`
        self._homes = Homes(settings, roster, me)
        self._post = Post(boxes, self._receive)
        self._roster = roster
        self._me = me
        self._tunnels: set[asyncio.Task[None]] = set()

    def start(self, proxy: Proxy, acceptor: Acceptor) -> None:
        self._proxy, self._acceptor = proxy, acceptor
        proxy.controller.number_groups(self._me + 1, self._roster.count)
        self._post.open(self._me)
        self._roster.serving[self._me] = 1

    def stop(self) -> None:
        """No more is passed to this worker. It goes on answering the viewers that it has."""
        self._roster.serving[self._me] = 0
        self._post.collect(self._me, _MOST_STRANDED)
        self._post.shut(self._me)

    async def close(self, timeout_s: float) -> None:
        """Waits for tunnels, through which other workers may be finishing responses."""
        if self._tunnels:
            await asyncio.wait(self._tunnels, timeout=timeout_s)
        self._post.close()

    def accepted(self, player: socket.socket) -> None:
        try:
            home = self._home_of_unread(player)
        except OSError:  # the player has gone already
            home = self._me
        if home == self._me:
            self._acceptor.adopt(player)
        else:
            with player:
                self._post.send(home, Parcel(), [player.fileno()])

    def _home_of_unread(self, player: socket.socket) -> int:
        address = player.getpeername()[0].removeprefix("::ffff:")
        if self._acceptor.tls is None:
            with contextlib.suppress(BlockingIOError):
                if named := _TICKET.match(player.recv(_PEEK_BYTES, socket.MSG_PEEK | socket.MSG_DONTWAIT)):
                    if (text := named[1].decode()) in self.sessions.by_ticket:
                        return self._me
                    if ticket := Ticket.decode(text):
                        return self._homes.of_ticket(ticket, address)
        return self._homes.of_connection(
            address, _is_loopback(address) or self._proxy.audience.trusts(address)
        )

    def newcomer(self, responder: Responder, address: str) -> None:
        homes = self._homes
        if homes.by != "auto" and not is_media_name(responder.target):
            named = read_wishes(responder.target.partition("?")[2], homes.by == "url")[0].group
            self._pass_on(
                responder, homes.of_address(address) if homes.by == "address" else homes.of_group(named)
            )

    def expect_refreshes(self, responder: Responder, address: str) -> None:
        if self._homes.by != "auto":
            return
        home = self._homes.of_address(address)
        if _is_loopback(address):  # by what else a `Fingerprint` tells players apart by
            label = read_wishes(responder.target.partition("?")[2], False)[0].label
            named = parse_cmcd(responder.cmcd()).session_id
            home = self._homes.of_group(f"{address} {responder.asker.user_agent} {label} {named}")
        self._pass_on(responder, home)

    def viewer_id(self, address: str) -> str:
        return self._homes.viewer_id(address)

    def unknown(
        self, responder: Responder, text: str, ticket: Ticket, address: str, path: MediaPath
    ) -> Session | None:
        if (leaving := self.sessions.leaving.get(text)) is None:
            self._pass_on(responder, self._homes.of_ticket(ticket, address), ticket.viewer_id)
            return None
        controller, viewer_id = self._proxy.controller, ticket.viewer_id

        def pack() -> Luggage:
            self.moved["viewer"] += 1
            self._homes.move(viewer_id, leaving.worker)
            return self.sessions.pack(responder.began_s, leaving, controller)

        if not self._roster.serving[leaving.worker]:
            self.sessions.keep(leaving.session)
        elif can_leave(responder, leaving, path, controller):
            self._pass_on(responder, leaving.worker, viewer_id, pack)
        return leaving.session

    def _pass_on(
        self,
        responder: Responder,
        worker: int,
        viewer_id: str = "",
        pack: Callable[[], Luggage] | None = None,
    ) -> None:
        """Returns if the request must be answered here, as it would be by another instance."""
        if worker == self._me or responder.request.body_exists:
            return
        request, connection = _as_sent(responder), responder.connection
        link = connection.link
        if len(request) > LONGEST_MESSAGE_BYTES // 2 or (transport := connection.detach()) is None:
            return
        with contextlib.ExitStack() as stack:
            stack.callback(transport.close)
            descriptors = [transport.get_extra_info("socket").fileno()]
            if link is not None:
                descriptors.append(stack.enter_context(link).fileno())
            if link is None and connection.secure:
                near, far = socket.socketpair()
                stack.pop_all()
                descriptors.insert(0, stack.enter_context(far).fileno())
                self._tunnels.add(task := asyncio.create_task(tunnel(transport, near)))
                task.add_done_callback(self._tunnels.discard)
                self.moved["tunnel"] += 1
            else:
                self.moved["connection"] += 1
            luggage = pack() if pack else None
            self._post.send(worker, Parcel(request, self._moves_of([viewer_id]), luggage), descriptors)
        raise PassedOnError

    def _receive(self, message: object, sockets: list[socket.socket]) -> None:
        if isinstance(message, bytes):
            self.hear(message)
            return
        assert isinstance(message, Parcel)
        self._homes.learn(message.moves)
        if message.request:
            self._acceptor.resume(sockets[0], message.request, *sockets[1:])
        elif sockets:
            self._acceptor.adopt(sockets[0])
        if message.luggage is not None:
            self.sessions.unpack(time.monotonic(), message.luggage, self._proxy.controller)
            if message.moves:
                self.tell(Parcel(moves=message.moves))

    def tell(self, message: bytes | Parcel) -> None:
        """Every other worker that is serving."""
        for worker, serving in enumerate(self._roster.serving):
            if serving and worker != self._me:
                self._post.send(worker, message)

    def bring_together(self, matches: Iterable[Match]) -> None:
        for match in matches:
            if session := self.sessions.of_viewer(match.viewer):
                self.sessions.send_away(time.monotonic(), session, match.target, match)

    def review(self) -> None:
        """Another worker has stopped, or has started to serve and knows nothing yet."""
        homes, roster = self._homes, self._roster
        for worker in range(roster.count):
            if worker != self._me == roster.stand_in(worker):
                self._post.collect(worker, _MOST_STRANDED)
        for session in list(self.sessions.by_ticket.values()):
            if (home := homes.rightful(session.ticket, session.address)) != self._me:
                homes.move(session.ticket.viewer_id, self._me)  # so that its next request fetches it
                self.sessions.send_away(time.monotonic(), session, home)
        moves = self._moves_of(self.sessions.by_id)
        for first in range(0, len(moves), _MOVES_A_MESSAGE):
            self.tell(Parcel(moves=moves[first : first + _MOVES_A_MESSAGE]))

    def _moves_of(self, viewer_ids: Iterable[str]) -> Moves:
        return [(one, move) for one in viewer_ids if (move := self._homes.moves.get(one))]


def _is_loopback(address: str) -> bool:
    return address.startswith("127.") or address == "::1"


def _as_sent(responder: Responder) -> bytes:
    """The request may be a repeat, of which only the target and the CMCD were kept."""
    request, target, in_headers = responder.request, responder.target, responder.asker.cmcd
    if (cmcd := responder.cmcd()) != in_headers:
        target += f"{'&' if '?' in target else '?'}CMCD={quote(cmcd, safe='', errors='replace')}"
    first = f"{request.method} {target} HTTP/{request.version.major}.{request.version.minor}"
    lines = [b"%b: %b" % line for line in request.raw_headers if not line[0].lower().startswith(b"cmcd-")]
    if in_headers:
        lines.append(b"CMCD-Request: " + in_headers.encode(errors="surrogateescape"))
    return b"\r\n".join([first.encode(errors="surrogateescape"), *lines, b"", b""])
