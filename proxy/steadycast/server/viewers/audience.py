"""Who a request comes from, which group that is, and the strongest treatment that it is to get."""

import ipaddress
import re
import zlib
from dataclasses import replace

from steadycast.formats.showing import Offer
from steadycast.formats.treatment import Treatment
from steadycast.server.http.headers import Asker
from steadycast.server.origin.allowed import Place
from steadycast.server.settings import Settings
from steadycast.server.viewers.seating import Seating
from steadycast.server.viewers.tickets import Ticket, Wishes

DEFAULT_GROUP = "default"
_STRENGTH = (Treatment.PASS, Treatment.OBSERVE, Treatment.HINT, Treatment.SWITCH)

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def weaker(one: Treatment, other: Treatment) -> Treatment:
    return min(one, other, key=_STRENGTH.index)


def _is_apples_player(asker: Asker) -> bool:
    """Safari's native player goes by Safari's name, so only its session header tells it from hls.js."""
    return "AppleCoreMedia/" in asker.user_agent or "X-Playback-Session-Id" in asker.headers


def _parse(text: str) -> _Address | None:
    try:
        return ipaddress.ip_address(text.strip().removeprefix("::ffff:"))
    except ValueError:
        return None


class Audience:
    def __init__(self, settings: Settings, seating: Seating | None = None) -> None:
        self.seating = seating  # None where one process has every viewer
        self._groups = settings.groups
        self._steer = settings.steer
        self._rules = [(re.compile(rule.user_agent), rule.treatment) for rule in settings.steer.rules]
        self._single = re.compile(settings.steer.single_for)
        self._trusted = settings.trusted_proxies

    def trusts(self, text: str) -> bool:
        address = _parse(text) if self._trusted else None
        return address is not None and any(address in network for network in self._trusted)

    def address(self, asker: Asker) -> str:
        """The player's: the last one on the way here that is not a trusted proxy's."""
        address = asker.address
        if asker.trusted:
            for hop in reversed(",".join(asker.headers.getall("X-Forwarded-For", ())).split(",")):
                if not self.trusts(address) or (parsed := _parse(hop)) is None:
                    break
                address = str(parsed)
        return address

    def _network(self, address: str) -> str:
        if (parsed := _parse(address)) is None:
            return DEFAULT_GROUP
        prefix = self._groups.ipv4_prefix if parsed.version == 4 else self._groups.ipv6_prefix
        return str(ipaddress.ip_network((parsed.packed, prefix), strict=False))

    def group(self, address: str, named: str) -> str:
        """Under auto it is where the viewer is listed until the controller finds it another."""
        if self._groups.by == "address":
            return self._network(address)
        return (self._groups.by == "url" and named) or DEFAULT_GROUP

    def _by_player(self, asker: Asker) -> Treatment:
        for pattern, treatment in self._rules:
            if pattern.search(asker.user_agent[:512]):
                return treatment
        # Not a default rule, which an operator's own list would replace. Switching is untried on them.
        default = self._steer.default
        return weaker(default, Treatment.HINT) if _is_apples_player(asker) else default

    def treatment(self, wishes: Wishes, asker: Asker, address: str, group: str) -> Treatment:
        treatment = (wishes.steer if self._steer.allow_query else None) or self._by_player(asker)
        # A treatment is settled with the MPD, before any group can be found.
        unit = self._network(address) if self._groups.by == "auto" and self._groups.observe_share else group
        share = zlib.crc32(unit.encode(errors="replace")) / 2**32
        observed = group in self._groups.observe or share < self._groups.observe_share
        return weaker(treatment, Treatment.OBSERVE) if observed else treatment

    def ticket(self, asker: Asker, mpd: Place, treatment: Treatment, wishes: Wishes) -> Ticket:
        """A new viewer's, given its request for the MPD."""
        single = self._steer.single_for and self._single.search(asker.user_agent[:512])
        if treatment in (Treatment.SWITCH, Treatment.HINT) and asker.saves_data:
            wishes = replace(wishes, caps=wishes.caps.no_taller_than(self._steer.save_data_height))
        ticket = Ticket.issue(mpd, treatment, wishes, Offer.SINGLE if single else self._steer.ladder)
        return (
            replace(ticket, viewer_id=self.seating.viewer_id(self.address(asker))) if self.seating else ticket
        )
