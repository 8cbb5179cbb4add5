"""How a manifest is to be shown to a viewer, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field

from steadycast.formats.caps import Caps
from steadycast.formats.presentation import Representation

# The URL at which a player gets an origin's URL through the proxy, or None if it cannot.
Route = Callable[[str], str | None]

INIT_NAME = "init.mp4"
SEGMENT_SUFFIX = ".m4s"


@dataclass(frozen=True)
class SteeredSet:
    """How one set is to be shown."""

    route: Route
    behind: tuple[Representation, ...] = ()  # for switch: the rungs that may be sent; the last is shown
    # For a switched set of byte ranges, whose sizes differ by rung: the folder in which the proxy offers
    # INIT_NAME, and each segment under its time and SEGMENT_SUFFIX.
    folder: str = ""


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
