"""What probing a set finds."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from steadycast.formats.locators import Locator
from steadycast.formats.mp4.track import Track
from steadycast.formats.presentation import MediaSet
from steadycast.formats.treatment import Verdict

Read = Callable[[Locator], Awaitable[bytes]]


@dataclass(frozen=True)
class Findings:
    media_set: MediaSet  # with its indexes read
    verdict: Verdict
    tracks: tuple[Track | None, ...] = ()  # for switch, by rung; None for a rung that cannot be used
    trouble: str = ""  # what could not be fetched, and might be next time
    lags: tuple[int, ...] = ()  # for live HLS, by rung: see `Representation.lag`
