"""How a manifest is to be shown to a viewer, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from steadycast.formats.caps import Caps
from steadycast.formats.presentation import Representation

# The URL at which a player gets an origin's URL through the proxy, or None if it cannot.
Route = Callable[[str], str | None]

INIT_NAME = "init.mp4"
SEGMENT_SUFFIX, TS_SUFFIX = ".m4s", ".ts"
# Flat ladders are levelled together only if none costs more than this many times the cheapest. Beyond that,
# a player on a slow link needs to see which is cheaper.
LEVEL_WITHIN = 1.5


class Offer(StrEnum):
    """What a player sees of a switched set. Whichever rung it asks for is a ceiling on what it is sent."""

    FLAT = "flat"  # every rung at nearly the lowest's bandwidth, so it asks for the best that it can show
    DECLARED = "declared"  # every rung at its own bandwidth, so it also keeps to its estimate of the link
    SINGLE = "single"  # the top rung alone


@dataclass(frozen=True)
class SteeredSet:
    """How one set is to be shown."""

    route: Route
    behind: tuple[Representation, ...] = ()  # for switch: the rungs that may be sent, lowest first
    # For a switched set of byte ranges, whose sizes differ by rung: the folder in which the proxy offers each
    # rung's INIT_NAME, and each segment under its time and SEGMENT_SUFFIX, in a folder named in `subfolders`.
    folder: str = ""
    subfolders: tuple[str, ...] = ()
    offer: Offer = Offer.SINGLE
    # For each of `behind`, the place of the lowest rung that may be sent for it, where not all are 0.
    floors: tuple[int, ...] = ()

    def flat_bps(self, place: int) -> int:
        """What the flat offer declares of a rung: the rate of the least that may come in answer.

        So a player on a link too slow for a key tier steps down to the next by itself.
        """
        floor = self.floors[place] if self.floors else 0
        return self.behind[floor].bandwidth_bps + place - floor


@dataclass(frozen=True)
class Layout:
    """Where the player finds things."""

    own_url: str  # at which it asked for the manifest
    route: Route
    refresh: Route | None = None  # for a live manifest, if the viewer is to be known again when it refreshes
    query: str = ""  # of the manifest's URL at the origin, with its question mark
    caps: Caps = field(default_factory=Caps)
    ask_for_cmcd: bool = True
    fallback: tuple[str, str] | None = None  # a URL prefix, and the one to try when that fails
    # Whether steering is to add no base URL where that would upset video.js. It joins periods only if their
    # bases are equal, and takes a Representation that two BaseURLs lead to alike for two periods.
    keep_bases: bool = False
    was_live: bool = False  # for this viewer, who keeps the form that it holds when the stream ends
    # Whether video.js is to see a flat ladder as level, with no rung cheaper than another. It then sets no
    # timeout on its requests. After one, it loads nothing until it changes rung or reloads a live manifest,
    # and in Chromium a flat ladder gives it no reason to change. Of equal rungs it takes the first.
    level: bool = False
