"""The roles in an HLS viewer's URLs. They never change, since players compare URLs between refreshes.

l KEY               a playlist named in the multivariant playlist that KEY stands for
l KEY.SET.RUNG      the same, of a rung
v KEY.SET.STRETCH   a rung's segment; which ladder that means is worked out when it is asked for
w KEY.SET.STRETCH   the same, under a name that the proxy made up for a byte range
x KEY.SET.STRETCH   a low-latency part of such a segment
v KEY.SET.STRETCH.i a rung's init segment
"""

import re
from typing import NamedTuple, Self

from steadycast.server.http.refusal import NOT_OURS, RefusedError
from steadycast.server.titles.playlist_store import KEY_CHARACTERS

_ROLE = re.compile(rf"(.)([0-9a-f]{{{KEY_CHARACTERS}}})(?:\.([0-9]{{1,4}})\.([0-9]{{1,21}})(\.i)?)?")


class PlaylistRole(NamedTuple):
    kind: str
    key: str
    set_at: int | None = None
    number: int = 0  # a rung's or a stretch's
    is_init: bool = False

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises RefusedError."""
        if not (found := _ROLE.fullmatch(text)):
            raise RefusedError(404, NOT_OURS)
        return cls(
            found[1], found[2], int(found[3]) if found[3] else None, int(found[4] or 0), bool(found[5])
        )

    def __str__(self) -> str:
        place = "" if self.set_at is None else f".{self.set_at}.{self.number}"
        return self.kind + self.key + place + ".i" * self.is_init

    @property
    def set_key(self) -> str:
        """Of a segment's stretch."""
        return f"{self.number}/{self.set_at}"
