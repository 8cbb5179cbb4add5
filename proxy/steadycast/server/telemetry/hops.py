"""Notices when the viewers all seem to come through one local hop, which hides their links and addresses."""

import ipaddress
import logging
from collections import Counter
from itertools import islice
from typing import NamedTuple

from steadycast.server.http.headers import Asker
from steadycast.server.viewers.sessions import Sessions

_log = logging.getLogger("steadycast")

_SAMPLE = 500  # of the newest viewers
_PLAYING_S = 30.0
_SHARE = 0.9  # a monitor or two may go round the hop
_FORWARDING = ("X-Forwarded-For", "Forwarded", "X-Real-IP")
# A hop that names nobody shows only in more viewers, and more kinds of player, than one person would start.
# On loopback a crowd of one kind is a demo or a load test.
_VIEWERS, _KINDS, _KINDS_ON_LOOPBACK, _CROWD = 10, 3, 5, 50


class Hop(NamedTuple):
    address: str
    forwards: bool  # whether it names its clients in a header, which is not believed

    @property
    def advice(self) -> str:
        remedy = (
            "If that is your balancer, add it to trusted_proxies, and have it send X-Forwarded-For."
            if self.forwards
            else "If that is Docker's userland proxy, use host networking or publish the port on IPv4 alone. "
            "If it is a balancer, have it send X-Forwarded-For and add it to trusted_proxies. "
            'If neither can be done, set steer.link_estimate to "reported".'
        )
        return f"Every viewer seems to come through {self.address}, which hides their own links. {remedy}"


class HopWatch:
    def __init__(self, sessions: Sessions, quiet: bool = False) -> None:
        """It is `quiet` in a worker, which sees only some of the viewers."""
        self._quiet = quiet
        self.found: Hop | None = None
        self.suspect: str | None = None  # the local address that nearly all viewers have
        self._sessions = sessions
        self._kinds: set[str] = set()
        self._clients: set[str] = set()
        self._said: Hop | None = None

    def saw(self, asker: Asker) -> None:
        """Call it with requests from the suspect."""
        if len(self._kinds) < _KINDS_ON_LOOPBACK:
            self._kinds.add(asker.user_agent)
        if len(self._clients) < 2:
            named = (asker.headers[name] for name in _FORWARDING if name in asker.headers)
            self._clients.update(islice(named, 1))

    def look(self, now_s: float, expected: bool) -> None:
        """A hop is `expected` where the settings say that links cannot be measured."""
        newest = islice(reversed(self._sessions.by_ticket.values()), _SAMPLE)
        addresses = Counter(one.address for one in newest if now_s - one.seen_s < _PLAYING_S)
        address, viewers = (addresses.most_common(1) or [("", 0)])[0]
        suspect = address if viewers >= max(2, _SHARE * addresses.total()) and _is_local(address) else None
        if suspect != self.suspect:
            self.suspect, self._kinds, self._clients = suspect, set(), set()
        forwards = len(self._clients) > 1
        is_hop = suspect is not None and (forwards or (not expected and self._are_many(suspect, viewers)))
        self.found = Hop(address, forwards) if is_hop else None
        if self.found and self.found != self._said and not self._quiet:
            self._said = self.found
            _log.warning("%s", self.found.advice)

    def _are_many(self, address: str, viewers: int) -> bool:
        if ipaddress.ip_address(address).is_loopback:
            return viewers >= _VIEWERS and len(self._kinds) >= _KINDS_ON_LOOPBACK
        return viewers >= (_VIEWERS if len(self._kinds) >= _KINDS else _CROWD)


def _is_local(address: str) -> bool:
    try:
        return not ipaddress.ip_address(address).is_global
    except ValueError:
        return False
