"""The interface of a client-side policy. It is shown only what a real player could know."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from steadycast.quality.curves.curve import Curve, Rung

# A player is shown the sizes and qualities of this many coming segments.
UPCOMING_SEGMENTS = 10


@dataclass(frozen=True, slots=True)
class Request:
    """A player is about to ask for a segment."""

    segment: int  # from 0
    buffer_s: float
    capacity_s: float  # the most that the buffer holds
    rungs: tuple[Rung, ...]  # lowest first
    upcoming: tuple[Curve, ...]  # this segment first
    last_rung: int | None


@dataclass(frozen=True, slots=True)
class Download:
    """A segment's bytes so far."""

    rung: int
    size_bytes: float
    elapsed_s: float  # since the request was sent

    @property
    def throughput_bps(self) -> float:
        return 8 * self.size_bytes / max(self.elapsed_s, 1e-6)


class Policy(Protocol):
    """One player's rate adaptation. Each viewer gets an instance of its own."""

    def choose(self, request: Request) -> int:
        """The rung to ask for."""

    def delivered(self, download: Download) -> None:
        """The segment has arrived."""


@runtime_checkable
class Abandoning(Protocol):
    """A policy may also have this method, which is called twice a second during a download."""

    def abandon(self, request: Request, download: Download, buffer_s: float) -> int | None:
        """A lower rung to start again with, or None to carry on."""


PolicyFactory = Callable[[], Policy]
