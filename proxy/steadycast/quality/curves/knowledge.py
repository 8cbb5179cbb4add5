"""Everything that is known of one ladder's curves, as it grows. No I/O and no clock."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import TypeVar

from steadycast.quality.curves.curve import Curve, Source
from steadycast.quality.curves.media import Layout
from steadycast.quality.curves.model import REACH, CurveModel, Evidence
from steadycast.quality.curves.observation import Effort, Observation, same_size
from steadycast.quality.curves.table import Ladder, TableError

_KEPT_SEGMENTS = 8192  # measurements and sizes in memory; the store has the rest
_KEPT_CURVES = 4096
_KEPT_REQUESTS = 2048  # between two looks by the scheduler
_FIT_SEGMENTS = 64  # enough for the title's mean, and few enough to fit in under a millisecond
_KEPT_PAST = 2 * _FIT_SEGMENTS  # that have left a live window, for the model to go on
_REFIT_GROWTH = 0.3  # a refit changes every curve, so wait until there is this much more to go on
_NOTICEABLE_SIZE = 0.1  # a true size closer than this to the estimate leaves the curve as it is
_NOTICEABLE_QUALITY = 0.5
_DURATION_TOLERANCE = 0.1

_Value = TypeVar("_Value")


class TitleCurves:
    """`Curves` from a table where there is one, else from measurements, the model and the prior.

    `on_change` is told the cause when sizes show that the content is no longer what was measured. By then
    the table and all measurements have been dropped.
    """

    def __init__(self, layout: Layout, on_change: Callable[[str], None] | None = None) -> None:
        self.layout = layout
        self.rungs = layout.rungs
        self.version = 0
        self.requests: deque[tuple[float, int, int]] = deque(maxlen=_KEPT_REQUESTS)  # time, segment, rung
        self.model = CurveModel(self.rungs)
        self._on_change = on_change
        self._curves: dict[int, Curve] = {}
        self._stale: list[int] = []
        self._window_start = 0  # when the past was last forgotten
        self._reset()

    def _reset(self) -> None:
        self.table: Ladder | None = None
        self._whole_in_table = 0
        self._measured: dict[int, Observation] = {}
        self._sizes: dict[int, list[float | None]] = {}
        self._news_of_quality = self._news_of_size = 0
        self._refit()

    def curve(self, segment: int) -> Curve | None:
        return self._curves.get(segment) or self._build(segment)

    def served(self, now_s: float, segment: int, rung: int, size_bytes: int) -> None:
        """Records demand, and the whole segment's size as the origin has it, or 0 if that is not known."""
        self.requests.append((now_s, segment, rung))
        sizes = self._sizes.get(segment)
        if (sizes is None or sizes[rung] != size_bytes) and size_bytes > 0 and self.has(segment):
            self._learn_size(segment, rung, size_bytes)

    def window_starts_at(self, first: int) -> None:
        """Forgets most of a live title's segments before that one, which nobody can ask for any more."""
        if abs(first - self._window_start) < _KEPT_PAST // 8:  # not at every refresh
            return
        self._window_start = first
        for values in (self._measured, self._sizes, self._curves):
            for old in sorted(segment for segment in values if segment < first)[:-_KEPT_PAST]:
                del values[old]

    def has(self, segment: int) -> bool:
        count = self.layout.segment_count
        return segment >= 0 and (count is None or segment < count)

    @property
    def complete(self) -> bool:
        """Whether a table leaves nothing to measure."""
        return self._whole_in_table == self.layout.segment_count

    def effort(self, segment: int) -> int:
        """How well the segment is known: an `Effort`, or 0."""
        if self._in_table(segment):
            return Effort.EXACT
        measured = self._measured.get(segment)
        return measured.effort if measured else 0

    def segments_by_source(self) -> dict[Source, int]:
        """A live title counts only the segments that it remembers."""
        counts = dict.fromkeys(Source, 0)
        counts[Source.TABLE] = self._whole_in_table
        counts[Source.MEASURED] = len(self._measured)
        total = len(self._sizes) if self.layout.segment_count is None else self.layout.segment_count
        rest = max(total - sum(counts.values()), 0)
        counts[Source.MODEL] = rest if self._informed else min(rest, len(self._sizes))
        counts[Source.PRIOR] = rest - counts[Source.MODEL]
        return counts

    def use_table(self, ladder: Ladder) -> None:
        """Takes a ladder with this title's rungs. Raises TableError if it describes other segments."""
        count = self.layout.segment_count
        if count is None:
            raise TableError("the MPD is live, and a table describes a fixed list of segments")
        # An MPD's rounded duration can imply one segment more than there is.
        if abs(ladder.segment_count - count) > 1:
            raise TableError(f"it has {ladder.segment_count} segments, and the MPD has {count}")
        for segment in _spread(range(min(count, ladder.segment_count))):
            ours, theirs = ladder.duration_s[segment], self.layout.duration_s(segment)
            if segment < count - 2 and abs(ours - theirs) > _DURATION_TOLERANCE * theirs:
                raise TableError(f"segment {segment} lasts {ours:g} s in it and {theirs:g} s in the MPD")
            if cause := self.conflict(segment, [row.size_bytes[segment] for row in ladder.rows]):
                raise TableError(cause)
        self.table = ladder
        columns = zip(*(row.quality for row in ladder.rows), strict=True)
        self._whole_in_table = sum(None not in scores for scores in islice(columns, count))
        self._refit()

    def restore(self, observations: Iterable[tuple[int, Observation]]) -> None:
        """Takes measurements from an earlier run, and notices if the MPD's sizes contradict them."""
        for segment, observation in observations:
            if self.has(segment) and not self._in_table(segment):
                if cause := self.conflict(segment, observation.size_bytes):
                    self.content_changed(cause)
                    return
                self._keep(segment, observation)
        self._refit()

    def observe(self, segment: int, observation: Observation, *, gradually: bool = False) -> None:
        """Takes a fresh measurement. If `gradually`, the other curves that it moves wait for `refresh`."""
        if cause := self.conflict(segment, observation.size_bytes):
            self.content_changed(cause)
        if observation.effort < self.effort(segment) or self._in_table(segment):
            return
        self._keep(segment, observation)
        self._news_of_quality += 1
        if self._news_of_quality > _REFIT_GROWTH * min(len(self._measured), 4 * _FIT_SEGMENTS):
            self._fit()
            self._stale = list(self._curves)
        self._stale += range(segment - REACH, segment + REACH + 1)
        self._curves.pop(segment, None)
        self.version += 1
        if not gradually:
            for stale in self._stale:
                self._curves.pop(stale, None)
            self._stale.clear()

    def refresh(self, budget: int) -> bool:
        """Brings up to `budget` curves up to date, newest first. Returns whether there are more."""
        while self._stale and budget:
            segment = self._stale.pop()
            if old := self._curves.get(segment):
                budget -= 1
                if (new := self._build(segment)) and _alike(old, new):
                    self._curves[segment] = old  # and the controller keeps what it has derived from it
                else:
                    self.version += 1
        return bool(self._stale)

    def conflict(self, segment: int, sizes: Sequence[float | None]) -> str | None:
        """Why these cannot be the segment's sizes, given what is known."""
        for rung, known, other in zip(self.rungs, self._known_sizes(segment), sizes, strict=True):
            if known and other and not same_size(known, other):
                where = f"segment {segment} of Representation {rung.id!r}"
                return f"{where} has two sizes, {known:.0f} and {other:.0f} bytes"
        return None

    def content_changed(self, cause: str) -> None:
        self._reset()
        if self._on_change is not None:
            self._on_change(cause)

    def _keep(self, segment: int, observation: Observation) -> None:
        _put(self._measured, segment, observation, _KEPT_SEGMENTS)
        before = self._sizes.get(segment) or observation.size_bytes
        sizes = [new or old for new, old in zip(observation.size_bytes, before, strict=True)]
        _put(self._sizes, segment, sizes, _KEPT_SEGMENTS)

    def _learn_size(self, segment: int, rung: int, size_bytes: int) -> None:
        known = self._sizes.get(segment)
        before = (known[rung] if known else None) or self._table_size(segment, rung)
        if before and not same_size(before, size_bytes):
            where = f"segment {segment} of Representation {self.rungs[rung].id!r}"
            self.content_changed(f"{where} had {before:.0f} bytes and now has {size_bytes}")
            known = before = None
        if known is None:
            known = [None] * len(self.rungs)
            _put(self._sizes, segment, known, _KEPT_SEGMENTS)
        known[rung] = size_bytes
        if before:
            return
        self._news_of_size += 1
        curve = self._curves.get(segment)
        if self._news_of_size > min(len(self._sizes), 4 * _FIT_SEGMENTS) * 2 * _REFIT_GROWTH + 2:
            self._refit()
        elif curve is not None and abs(curve.size_bytes[rung] / size_bytes - 1) > _NOTICEABLE_SIZE:
            del self._curves[segment]
            self.version += 1

    def _refit(self) -> None:
        self._fit()
        self._curves.clear()
        self._stale.clear()
        self.version += 1

    def _fit(self) -> None:
        """Learns the title's usual sizes and mean curve from a bounded number of segments."""
        listed = _spread(range(self.layout.segment_count or 0))
        self._usual_bytes_per_s = self._fit_sizes({*listed, *_spread(list(self._sizes))})
        segments = {*_spread(list(self._measured)), *(listed if self.table else ())}
        evidence = [item for segment in sorted(segments) if (item := self._evidence(segment))]
        self.model.fit(evidence)
        self._informed = bool(evidence)
        self._plain_quality = tuple(self.model.predict(0, 0.0, ()))
        self._news_of_quality = self._news_of_size = 0

    def _fit_sizes(self, segments: Iterable[int]) -> list[float]:
        """Declared bitrates are often peaks. A rung with few known sizes follows the others."""
        declared = [max(rung.bitrate_bps, 1.0) / 8 for rung in self.rungs]
        totals, counts = [0.0] * len(declared), [0] * len(declared)
        for segment in segments:
            sizes = self._known_sizes(segment)
            duration_s = self._duration_s(segment) if any(sizes) else 0.0
            for rung, size in enumerate(sizes):
                if size:
                    totals[rung] += size / duration_s / declared[rung]
                    counts[rung] += 1
        common = (sum(totals) + 1) / (sum(counts) + 1)
        return [
            rate * (total + 4 * common) / (count + 4)
            for rate, total, count in zip(declared, totals, counts, strict=True)
        ]

    def _build(self, segment: int) -> Curve | None:
        if not self.has(segment):
            return None
        duration_s = self._duration_s(segment)
        known = self._known_sizes(segment)
        hint = self._size_hint(segment, known)
        scale = duration_s * math.exp(hint)
        sizes = tuple(
            size or usual * scale for size, usual in zip(known, self._usual_bytes_per_s, strict=True)
        )
        quality, source = self._quality(segment, hint, sized=any(known))
        curve = Curve(duration_s, sizes, quality, source)
        _put(self._curves, segment, curve, _KEPT_CURVES)
        return curve

    def _quality(self, segment: int, hint: float, *, sized: bool) -> tuple[tuple[float, ...], Source]:
        own = self._observation(segment)
        sure = own.quality if own and own.effort > Effort.PROBE else (None,) * len(self.rungs)
        if self._in_table(segment):
            source = Source.TABLE
        elif segment in self._measured:
            source = Source.MEASURED
        else:
            source = Source.MODEL if self._informed or sized else Source.PRIOR
        filled: Sequence[float] = self._plain_quality
        if None in sure:
            around = range(segment - REACH, segment + REACH + 1) if self._informed else ()
            nearby = [item for near in around if (item := self._evidence(near))]
            if nearby or hint:
                filled = self.model.predict(segment, hint, nearby)
        return tuple(
            guess if score is None else score for score, guess in zip(sure, filled, strict=True)
        ), source

    def _evidence(self, segment: int) -> Evidence | None:
        observation = self._observation(segment)
        if observation is None:
            return None
        return Evidence(segment, observation, self._size_hint(segment, observation.size_bytes))

    def _observation(self, segment: int) -> Observation | None:
        if segment in self._measured or self.table is None or not self.has(segment):
            return self._measured.get(segment)
        if segment >= self.table.segment_count:
            return None
        quality = tuple(row.quality[segment] for row in self.table.rows)
        if all(score is None for score in quality):
            return None
        return Observation(Effort.EXACT, tuple(row.size_bytes[segment] for row in self.table.rows), quality)

    def _in_table(self, segment: int) -> bool:
        if self.table is None or not 0 <= segment < self.table.segment_count:
            return False
        return all(row.quality[segment] is not None for row in self.table.rows)

    def _table_size(self, segment: int, rung: int) -> float | None:
        if self.table is None or not 0 <= segment < self.table.segment_count:
            return None
        return self.table.rows[rung].size_bytes[segment]

    def _known_sizes(self, segment: int) -> list[float | None]:
        seen = self._sizes.get(segment) or (None,) * len(self.rungs)
        return [
            size or self.layout.known_size(segment, rung) or self._table_size(segment, rung)
            for rung, size in enumerate(seen)
        ]

    def _size_hint(self, segment: int, sizes: Sequence[float | None]) -> float:
        logs = [
            math.log(size / usual) for size, usual in zip(sizes, self._usual_bytes_per_s, strict=True) if size
        ]
        return sum(logs) / len(logs) - math.log(self._duration_s(segment)) if logs else 0.0

    def _duration_s(self, segment: int) -> float:
        return max(self.layout.duration_s(segment), 1e-3)


def _alike(old: Curve, new: Curve) -> bool:
    return (
        old.source is new.source
        and all(abs(a - b) < _NOTICEABLE_QUALITY for a, b in zip(old.quality, new.quality, strict=True))
        and all(
            abs(a / b - 1) < _NOTICEABLE_SIZE / 4 for a, b in zip(old.size_bytes, new.size_bytes, strict=True)
        )
    )


def _spread(segments: Sequence[int]) -> Sequence[int]:
    return segments[:: math.ceil(len(segments) / _FIT_SEGMENTS) or 1]


def _put(values: dict[int, _Value], segment: int, value: _Value, limit: int) -> None:
    """Drops the oldest eighth when full: taking a dict's first key again and again is quadratic."""
    if len(values) >= limit and segment not in values:
        for old in list(islice(values, limit // 8)):
            del values[old]
    values[segment] = value
