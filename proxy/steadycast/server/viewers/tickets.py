"""The proxy's own URLs, and the ticket in them that names a viewer.

    /_steadycast/TICKET/ROLE/ORIGIN/path?query

The ticket holds all that is needed to carry on after a restart, or on another instance; for one that
would be too long, see `short_tickets`. It grants nothing:
whoever forges one gets what asking for that MPD would have given. ROLE is a letter from `Role`, followed for
a steered set by its ladder's key. ORIGIN is a place in the list of origins. Under `Role.FILES` a rung's place
stands there instead, and the path is a name that the proxy made up.
"""

import base64
import json
import re
import secrets
import zlib
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple, Self
from urllib.parse import unquote_plus

from steadycast.formats.caps import Caps
from steadycast.formats.showing import Offer
from steadycast.formats.treatment import Treatment
from steadycast.formats.urls import split, without_query
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.signatures import Signatures

PREFIX = "/_steadycast/"
NO_TICKET = "-"
_FORMAT = 1
_MAX_NAME_CHARACTERS = 64
_MAX_TICKET_BYTES = 16384  # once unpacked: twice the longest request line
_CAP = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,6})?)([kKM]?)")
_CAP_UNITS = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6}


class Role(StrEnum):
    PLAIN = "p"  # passed through, and counted as the viewer's load
    MANIFEST = "m"  # a refresh of a live MPD
    SWITCH = "s"
    FILES = "f"  # switched, where the origin has byte ranges
    HINT = "h"
    OBSERVE = "o"
    # For HLS: see `playlist_roles`.
    PLAYLIST = "l"
    LISTED = "v"
    LISTED_FILES = "w"
    LISTED_PART = "x"


class MediaPath(NamedTuple):
    """What follows the ticket in one of the proxy's URLs."""

    role: str
    number: str  # an origin's, or under `Role.FILES` a rung's
    rest: str


def loggable(target: str, signatures: Signatures) -> str:
    """Without the ticket, the query and what `titles.ignore` matches, any of which may hold a token."""
    path, number = split(target)[2] if not target.startswith("/") else without_query(target), "0"
    if path.startswith(PREFIX):
        *_, number, rest = path.split("/", 5)
        path = "/" + rest
    return signatures.plain_path(number, path)


def path_to(ticket: str, role: str, place: Place) -> str:
    if ticket == NO_TICKET and place.origin == 0:
        return place.target
    return f"{PREFIX}{ticket}/{role}/{place.origin}{place.target}"


@dataclass(frozen=True, slots=True)
class Wishes:
    """What the query of an MPD's URL asks of the proxy."""

    steer: Treatment | None = None
    caps: Caps = field(default_factory=Caps)
    group: str = ""
    label: str = ""
    mistake: str = ""


def read_wishes(query: str, takes_group: bool) -> tuple[Wishes, str]:
    """The wishes, and the query that is left for the origin."""
    wishes, left = Wishes(), []
    for parameter in query.split("&"):
        name, _, value = parameter.partition("=")
        value = unquote_plus(value)
        if name == "steer" and value in list(Treatment):
            wishes = replace(wishes, steer=Treatment(value))
        elif name in ("max_height", "max_bitrate") and (cap := _read_cap(value)):
            caps = wishes.caps
            caps = (
                replace(caps, max_height=cap) if name == "max_height" else replace(caps, max_bitrate_bps=cap)
            )
            wishes = replace(wishes, caps=caps)
        elif name == "group" and takes_group:
            wishes = replace(wishes, group=value[:_MAX_NAME_CHARACTERS])
        else:
            left.append(parameter)
            if name == "viewer":  # it stays in the query: the origin may have signed a parameter so named
                wishes = replace(wishes, label=value[:_MAX_NAME_CHARACTERS])
            elif name == "steer":
                wishes = replace(wishes, mistake=f"steer must be one of {', '.join(Treatment)}")
            elif name in ("max_height", "max_bitrate"):
                example = "720" if name == "max_height" else "3000000 or 3000k, in bit/s"
                wishes = replace(wishes, mistake=f"{name} must be a number above 0, such as {example}")
    return wishes, "&".join(left)


def _read_cap(text: str) -> int:
    match = _CAP.fullmatch(text)
    return int(float(match[1]) * _CAP_UNITS[match[2]]) if match else 0


@dataclass(frozen=True, slots=True)
class Ticket:
    viewer_id: str
    mpd: Place
    treatment: Treatment  # the strongest that this viewer is to get
    caps: Caps
    group: str  # only where groups are named by URL
    label: str
    offer: Offer = Offer.SINGLE  # a live player must go on seeing the Representations that it saw at first
    # Where only the end of the MPD's path is known, and not its query: a checksum of the whole path.
    mpd_checksum: int | None = None

    @classmethod
    def issue(cls, mpd: Place, treatment: Treatment, wishes: Wishes, offer: Offer) -> Self:
        return cls(secrets.token_hex(8), mpd, treatment, wishes.caps, wishes.group, wishes.label, offer)

    def encode(self) -> str:
        caps = self.caps.max_height, self.caps.max_bitrate_bps
        fields = [_FORMAT, self.viewer_id, *self.mpd, self.treatment, *caps, self.group, self.label]
        fields += [] if self.offer is Offer.SINGLE else [self.offer]
        packed = zlib.compress(json.dumps(fields, separators=(",", ":")).encode(), wbits=-10)
        # A balancer cannot unpack a ticket, but can hash this to keep a group on one instance.
        group_hash = f"{zlib.crc32(self.group.encode())}." if self.group else ""
        return group_hash + base64.urlsafe_b64encode(packed).decode().rstrip("=")

    @classmethod
    def decode(cls, text: str) -> Self | None:
        try:
            packed = base64.urlsafe_b64decode(text.rpartition(".")[2] + "==")
            fields = json.loads(zlib.decompressobj(-15).decompress(packed, _MAX_TICKET_BYTES))
        except (ValueError, zlib.error, RecursionError):
            return None
        offer = fields.pop() if isinstance(fields, list) and len(fields) == 10 else Offer.SINGLE
        kinds = [int, str, int, str, str, int, int, str, str]
        if not isinstance(fields, list) or [type(value) for value in fields] != kinds:
            return None
        version, viewer_id, origin, target, treatment, max_height, max_bitrate_bps, group, label = fields
        sound = version == _FORMAT and origin >= 0 and target.startswith("/") and treatment in list(Treatment)
        if not sound or offer not in list(Offer) or not re.fullmatch("[0-9a-f]{16}", viewer_id):
            return None
        names = (name[:_MAX_NAME_CHARACTERS].encode(errors="replace").decode() for name in (group, label))
        caps = Caps(max_height, max_bitrate_bps)
        return cls(
            viewer_id,
            Place(origin, target),
            Treatment(treatment),
            caps,
            next(names),
            next(names),
            Offer(offer),
        )
