"""Tickets that would make URLs too long. Their text holds what fits, and the shelf holds the whole.

An instance that lacks the shelf still has the viewer's id, treatment and caps, and as much of its group, its
MPD's path and its label as there was room for.
"""

import base64
import struct
import zlib

from steadycast.formats.caps import Caps
from steadycast.formats.showing import Offer
from steadycast.formats.treatment import Treatment
from steadycast.formats.urls import sendable, without_query
from steadycast.server.origin.allowed import Place
from steadycast.server.titles.shelf import Shelf
from steadycast.server.viewers.tickets import Ticket

# The proxy adds at most 200 characters to a URL. Of those the prefix, the role, the origin's number and a
# made-up file name take up to 72.
TICKET_CHARACTERS = 128
_MARK = "~"
# The viewer, treatment, offer, origin, two caps, a checksum of the MPD's path, and the sizes of two texts.
_HEAD = struct.Struct(">8sBBHHIIBB")
# Viewers hold places in these across upgrades, so they only grow.
_TREATMENTS = (Treatment.SWITCH, Treatment.HINT, Treatment.OBSERVE, Treatment.PASS)
_OFFERS = (Offer.SINGLE, Offer.FLAT, Offer.DECLARED)


async def write_ticket(ticket: Ticket, most_characters: int, shelf: Shelf) -> str:
    if len(whole := ticket.encode()) <= most_characters:
        return whole
    text = _shorten(ticket, "".join(whole.rpartition(".")[:2]) + _MARK, most_characters)
    await shelf.put({f"ticket {text}": whole.encode()})
    return text


async def read_ticket(text: str, shelf: Shelf) -> Ticket | None:
    if _MARK not in text:
        return Ticket.decode(text)
    if (part := _unpack(text)) is None:
        return None
    whole = await shelf.get(f"ticket {text}")
    return (whole and Ticket.decode(whole.decode(errors="replace"))) or part


def _shorten(ticket: Ticket, prefix: str, most_characters: int) -> str:
    room = max((most_characters - len(prefix)) * 3 // 4 - _HEAD.size, 0)
    path = sendable(without_query(ticket.mpd.target)).encode()
    group = ticket.group.encode(errors="replace")
    group = group if len(group) <= room else b""
    room -= len(group)
    name_bytes = len(path) - path.rfind(b"/")
    label = ticket.label.encode(errors="replace")[: room - name_bytes if name_bytes <= room else room]
    tail = path[max(len(path) - room + len(label), 0) :]
    tail = b"".join(tail.partition(b"/")[1:])
    head = _HEAD.pack(
        bytes.fromhex(ticket.viewer_id),
        _TREATMENTS.index(ticket.treatment),
        _OFFERS.index(ticket.offer),
        ticket.mpd.origin,
        min(ticket.caps.max_height, 2**16 - 1),
        min(ticket.caps.max_bitrate_bps, 2**32 - 1),
        zlib.crc32(path),
        len(group),
        len(label),
    )
    return prefix + base64.urlsafe_b64encode(head + group + label + tail).decode().rstrip("=")


def _unpack(text: str) -> Ticket | None:
    group_hash, _, packed = text.partition(_MARK)
    try:
        data = base64.urlsafe_b64decode(packed + "==")
        viewer, treatment, offer, origin, height, rate, checksum, *sizes = _HEAD.unpack_from(data)
        treatment, offer = _TREATMENTS[treatment], _OFFERS[offer]
    except (ValueError, IndexError, struct.error):
        return None
    texts, ends = data[_HEAD.size :], (sizes[0], sum(sizes))
    group, label, tail = (
        part.decode(errors="ignore")
        for part in (texts[: ends[0]], texts[ends[0] : ends[1]], texts[ends[1] :])
    )
    if len(text) > TICKET_CHARACTERS or tail[:1] not in ("", "/"):
        return None
    group = group or (group_hash and f"group-{group_hash[:10].rstrip('.')}")
    mpd = Place(origin, tail or "/")
    return Ticket(viewer.hex(), mpd, treatment, Caps(height, rate), group, label, offer, checksum)
