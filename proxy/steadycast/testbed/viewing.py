"""What a player saw. Times are seconds since it was told to play."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Download:
    """One whole media segment."""

    url: str
    kind: str  # "video" or "audio"
    representation: str | None  # the Steadycast-Representation header
    media_start_s: float
    size_bytes: int
    requested_s: float
    finished_s: float
    buffer_s: float  # when it finished, without it
    position_s: float  # when it finished


@dataclass(frozen=True, slots=True)
class Stall:
    """The picture stood still, after it had begun to move, and not for a seek or the end."""

    start_s: float
    duration_s: float
    buffer_s: float = 0.0  # well above 0 means that the decoder held it up, not the network


@dataclass(slots=True)
class Playback:
    elapsed_s: float = 0.0
    position_s: float = 0.0
    buffer_s: float = 0.0
    startup_s: float | None = None
    ended: bool = False
    errors: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # requests that failed, even if a retry did not
    downloads: list[Download] = field(default_factory=list)
    stalls: list[Stall] = field(default_factory=list)
    buffered: list[tuple[float, float]] = field(default_factory=list)
    total_frames: int = 0  # the last three come from browsers only
    dropped_frames: int = 0
    heights: list[int] = field(default_factory=list)  # of the picture, at each change

    @property
    def stall_s(self) -> float:
        return sum(stall.duration_s for stall in self.stalls)

    @property
    def video(self) -> list[Download]:
        return [download for download in self.downloads if download.kind == "video"]
