"""The segments of a title that is to be measured whole, before anyone watches it."""

from collections.abc import Callable
from typing import NamedTuple

from steadycast.quality.curves.knowledge import TitleCurves
from steadycast.quality.curves.observation import Effort

_TRIES = 2  # for each segment
_GIVE_UP_AFTER = 5  # failures in a row


class Progress(NamedTuple):
    segments: int  # 0 when live
    measured: int
    ended: bool
    obstacle: str = ""  # why it ended with segments that are not measured, or that will not be kept


class Backlog:
    def __init__(self, title: TitleCurves) -> None:
        self._title = title
        self._count = title.layout.segment_count or 0
        self._tries = dict.fromkeys(range(self._count), 0)  # of those that are left, in the order of work
        self._lost = self._failures_in_a_row = 0

    @property
    def measured(self) -> int:
        self._drop_known()
        return self._count - len(self._tries) - self._lost

    @property
    def ended(self) -> bool:
        self._drop_known()
        return not self._tries

    def next_segment(self, free: Callable[[int], bool]) -> int | None:
        self._drop_known()
        return next((at for at in self._tries if free(at) and not self._known(at)), None)

    def finished(self, segment: int, *, failed: bool) -> None:
        """A segment that fails goes to the back."""
        self._failures_in_a_row = self._failures_in_a_row + 1 if failed else 0
        if failed and segment in self._tries:
            if (tries := self._tries.pop(segment) + 1) < _TRIES:
                self._tries[segment] = tries
            else:
                self._lost += 1
        if self._failures_in_a_row >= _GIVE_UP_AFTER:
            self._lost += len(self._tries)
            self._tries.clear()

    def _known(self, segment: int) -> bool:
        return self._title.effort(segment) >= Effort.SAMPLE

    def _drop_known(self) -> None:
        while self._tries and self._known(first := next(iter(self._tries))):
            del self._tries[first]
