"""A quality table in the making: what is kept from an earlier run, and what is still to do."""

from dataclasses import dataclass

from steadycast.profile.source import VideoSet
from steadycast.quality.curves.observation import Observation, same_size
from steadycast.quality.curves.table import Ladder, Row, Table, TableError

_SPOT_CHECKS = 3  # segments that are downloaded again to see that the content is what it was


@dataclass
class Draft:
    """One ladder. Values are indexed by rung, then by segment."""

    video: VideoSet
    method: str

    def __post_init__(self) -> None:
        self.duration_s = list(self.video.duration_s)
        self.size_bytes: list[list[float | None]] = [[None] * len(self.duration_s) for _ in self.video.rungs]
        self.quality: list[list[float | None]] = [[None] * len(self.duration_s) for _ in self.video.rungs]

    def to_do(self) -> list[int]:
        return [at for at, scores in enumerate(zip(*self.quality, strict=True)) if None in scores]

    def fill(self, segment: int, observation: Observation) -> None:
        """Scores that are already there stay."""
        for rung, (size, score) in enumerate(zip(observation.size_bytes, observation.quality, strict=True)):
            self.size_bytes[rung][segment] = size or self.size_bytes[rung][segment]
            if self.quality[rung][segment] is None:
                self.quality[rung][segment] = score

    def drop_last_segment(self) -> None:
        self.duration_s.pop()
        for values in (*self.size_bytes, *self.quality):
            values.pop()

    def ladder(self) -> Ladder:
        columns = zip(self.video.rungs, self.size_bytes, self.quality, strict=True)
        rows = tuple(Row(rung, tuple(sizes), tuple(scores)) for rung, sizes, scores in columns)
        return Ladder(rows, tuple(self.duration_s), self.video.period, self.method)

    async def resume(self, table: Table, *, any_method: bool) -> None:
        """Takes over an earlier table's values. Raises TableError, and takes none, if they do not apply."""
        earlier = table.ladder_for(self.video.rungs, self.video.period)
        if not any_method and earlier.method != self.method:
            raise TableError(f"it was made in another way ({earlier.method or 'not stated'})")
        if len(self.duration_s) - earlier.segment_count not in (0, 1):
            raise TableError(
                f"it has {earlier.segment_count} segments, and the MPD has {len(self.duration_s)}"
            )
        await self._check_sizes(earlier)
        for rung, row in enumerate(earlier.rows):
            self.size_bytes[rung][: earlier.segment_count] = row.size_bytes
            self.quality[rung][: earlier.segment_count] = row.quality
        whole = all(None not in row.quality for row in earlier.rows)
        ways = [way for way in earlier.method.split("; ") if way] + ([] if whole else [self.method])
        self.method = "; ".join(dict.fromkeys(ways))

    async def _check_sizes(self, earlier: Ladder) -> None:
        for rung, row in enumerate(earlier.rows):
            known = [(segment, size) for segment, size in enumerate(row.size_bytes) if size]
            spots = known[:: len(known) // _SPOT_CHECKS + 1]
            for segment, size in known:
                now = self.video.known_size(segment, rung)
                if now is None and (segment, size) in spots:
                    now = len((await self.video.fetch(segment, rung))[1])
                if now is not None and not same_size(size, now):
                    where = f"segment {segment} of Representation {row.rung.id!r}"
                    raise TableError(
                        f"the content has changed: {where} had {size:.0f} bytes and now has {now}"
                    )
