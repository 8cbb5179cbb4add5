"""What measuring needs from whoever can reach a ladder's segments."""

import hashlib
from typing import Protocol

from steadycast.quality.curves.curve import Rung


class Layout(Protocol):
    """What the MPD says of one video ladder. Segments are indexed as in `Curves`, rungs by their place."""

    @property
    def rungs(self) -> tuple[Rung, ...]:
        """Lowest declared bitrate first."""

    @property
    def segment_count(self) -> int | None:
        """None when live."""

    def duration_s(self, segment: int) -> float: ...

    def known_size(self, segment: int, rung: int) -> int | None:
        """The size in bytes, where a `sidx` or a byte range gives it without a fetch."""


class Media(Layout, Protocol):
    """A ladder, with its identity and a way to its segments."""

    @property
    def key(self) -> str:
        """A stable identity: the MPD's URL without its query, the period and the adaptation set."""

    @property
    def media_url(self) -> str:
        """Where the top rung is, without a query. It tells apart videos that an MPD's query names."""

    @property
    def files(self) -> str:
        """Equal for ladders that have the same media, as one title has under DASH and under HLS."""

    @property
    def mpd_url(self) -> str:
        """The MPD's URL at the origin, under which `steadycast profile` stores a table."""

    @property
    def period(self) -> str:
        """Period@id, else the period's position from 0. Tables name periods in this way."""

    @property
    def encrypted(self) -> bool: ...

    @property
    def private(self) -> bool:
        """Needs a viewer's own credentials: never fetched in the background, and never stored."""

    async def fetch(self, segment: int, rung: int) -> tuple[bytes, bytes]:
        """The init segment and the media segment, as the origin has them. Raises SteadycastError."""


def files_digest(media: Media) -> str:
    """Ladders for which this is equal are *twins*: a measurement of one holds for all."""
    text = repr((media.files, len(media.rungs), media.segment_count))
    return hashlib.sha256(text.encode()).hexdigest()[:32]
