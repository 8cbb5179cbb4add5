"""The values that go into and come out of the controller."""

from enum import StrEnum
from typing import NamedTuple, Protocol

from steadycast.quality.curves.curve import Source


class Mode(StrEnum):
    STEERED = "steered"  # gets the rung that the controller chose
    HINTED = "hinted"  # in the joint problem, but the player has the last word; never held
    OBSERVED = "observed"  # the player chooses alone; only scored and counted as load


class Reason(StrEnum):
    START = "start"  # the first segment after a start or a seek, kept small enough to start soon
    PRICE = "price"  # a better rung was not worth its link time
    STEADY = (
        "steady"  # a better rung was affordable, but too far above the viewer's mean or not worth a change
    )
    BEST = "best"  # no allowed rung is better
    BUFFER = "buffer"  # a better rung might have outlasted the buffer
    FLOOR = "floor"  # raised to r_min
    HOLD = "hold"  # waiting for viewers with emptier buffers


class Report(NamedTuple):
    """What a player says of itself. Nothing here is trusted."""

    buffer_s: float | None = None
    throughput_bps: float | None = None
    starved: bool = False  # it stalled since its last report
    startup: bool = False  # it is starting, seeking or recovering


class Decision(NamedTuple):
    """A rung, and what the controller knew when it chose."""

    rung: int
    hold_s: float  # if above 0, wait this long and ask again
    reason: Reason
    price: float  # this viewer's, in VMAF points for all of the link's time
    buffer_s: float
    peak_bps: float
    mean: float  # the paper's m
    variance: float  # the paper's v
    quality: float
    source: Source
    sure_buffer_s: float  # the buffer if no long wait was a pause
    group: str


class Subject(Protocol):
    """The viewer that an event is about."""

    @property
    def id(self) -> str: ...

    @property
    def group_name(self) -> str: ...

    @property
    def mode(self) -> Mode: ...


class Observer(Protocol):
    """Hears of events as they happen. Called on the request path, so each method must be cheap."""

    def segment_sent(
        self,
        viewer: Subject,
        quality: float,
        bitrate_bps: float,
        duration_s: float,
        source: Source,
        switched: bool,
    ) -> None:
        """A video segment was delivered. A repeat of the same segment does not count."""

    def playback_started(self, viewer: Subject, startup_s: float) -> None:
        """From the first request to the delivery of the first segment."""

    def stall_started(self, viewer: Subject, reported: bool) -> None:
        """`reported` says whether it rests on the player's reports, or on inference alone."""

    def stalled(self, viewer: Subject, seconds: float, reported: bool) -> None:
        """More seconds of stall, since the last call."""

    def solved(self, group_name: str, viewers: int, price: float, feasible: bool) -> None:
        """A group has a new price. The controller has no clock: time `tick` to get the solve time."""

    def viewer_left(self, viewer: Subject) -> None:
        """Only for viewers that had asked for a video segment."""


class SilentObserver:
    """Ignores everything. Subclass it to hear some events only."""

    def segment_sent(
        self,
        viewer: Subject,
        quality: float,
        bitrate_bps: float,
        duration_s: float,
        source: Source,
        switched: bool,
    ) -> None:
        pass

    def playback_started(self, viewer: Subject, startup_s: float) -> None:
        pass

    def stall_started(self, viewer: Subject, reported: bool) -> None:
        pass

    def stalled(self, viewer: Subject, seconds: float, reported: bool) -> None:
        pass

    def solved(self, group_name: str, viewers: int, price: float, feasible: bool) -> None:
        pass

    def viewer_left(self, viewer: Subject) -> None:
        pass
