"""The origin's files that a ladder's findings rest on, and until when each may be believed."""

import asyncio
import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

from steadycast.formats.limits import Mp4Error
from steadycast.formats.locators import Locator
from steadycast.formats.mp4.boxes import need
from steadycast.formats.mp4.track import read_track
from steadycast.formats.presentation import Representation
from steadycast.server.origin.cache import Lease


@dataclass(slots=True)
class Source:
    """A rung's init segment or its index."""

    is_index: bool
    meaning: Hashable
    lease: Lease
    asked_s: float  # when the origin was last asked for it
    until_s: float
    checking: asyncio.Task[None] | None = None

    def locator(self, rung: Representation) -> Locator | None:
        """From the latest manifest, whose signatures are the newest."""
        return rung.index if self.is_index else rung.init

    def is_doubtful(self, now_s: float, since_s: float) -> bool:
        """Whether it has gone stale, and the origin has not confirmed it since then."""
        if self.lease.revoked or self.checking:
            return True
        return now_s >= self.until_s and self.asked_s < since_s


def meaning_of(data: bytes) -> Hashable:
    """What counts as a change. A packager that makes init segments on demand puts the time in each."""
    try:
        # The start of a file that was read to find its index has that index after the moov.
        _, _, index = data[need(data, None, b"moov").end :].partition(b"sidx")
        return read_track(data), hashlib.sha256(index).digest()
    except Mp4Error:
        return hashlib.sha256(data).digest()
