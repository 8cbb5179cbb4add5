"""Turns a scenario's titles into programmes that an origin can serve."""

from collections.abc import Iterable
from pathlib import Path

from steadycast.errors import SteadycastError
from steadycast.quality.background.simulated import Knowledge
from steadycast.quality.curves.table import SUFFIX, Ladder, Row
from steadycast.replay.scenario import ViewerPlan
from steadycast.replay.title import Title
from steadycast.testbed.filler import Filler, TinyClip, make_tiny_clip
from steadycast.testbed.looping import Programme, Reel
from steadycast.testbed.recording import Recording


class Reels:
    """A title whose table has its MPD and media beside it is played for real. Any other is filler."""

    def __init__(self, titles: Iterable[Title], knowledge: Knowledge) -> None:
        self._publish_tables = knowledge == "exact"
        self._reels: dict[Title, tuple[Reel, Ladder]] = {}
        clip: TinyClip | None = None
        for title in titles:
            ladder = _ladder(title)
            reel: Reel | None = _recording(title)
            if reel is None:
                if knowledge == "measured":
                    raise SteadycastError(
                        f"{title.name}: the proxy can measure only real video. Give --videos an MPD "
                        "that has its media and its quality table beside it"
                    )
                clip = clip or make_tiny_clip()
                reel = Filler(ladder, clip)
            self._reels[title] = reel, ladder

    def programme(self, plan: ViewerPlan, buffer_s: float) -> Programme:
        """Long enough that the viewer leaves before it has fetched the end."""
        reel, ladder = self._reels[plan.title]
        count, left_s = 0, plan.leave_s - plan.arrive_s + 3 * buffer_s
        while left_s > 0 and (curve := plan.curves.curve(count)):
            count, left_s = count + 1, left_s - curve.duration_s
        return Programme(reel, ladder, count, first=plan.first_segment, publish_table=self._publish_tables)


def _ladder(title: Title) -> Ladder:
    rows = tuple(
        Row(
            rung,
            tuple(curve.size_bytes[at] for curve in title.segments),
            tuple(curve.quality[at] for curve in title.segments),
        )
        for at, rung in enumerate(title.rungs)
    )
    return Ladder(rows, tuple(curve.duration_s for curve in title.segments))


def _recording(title: Title) -> Recording | None:
    if not title.name.endswith(SUFFIX):
        return None
    try:
        recording = Recording(Path(title.name.removesuffix(SUFFIX) + ".mpd"))
    except SteadycastError:
        return None
    same_rungs = [rung.id for rung in recording.rungs] == [rung.id for rung in title.rungs]
    return recording if same_rungs and len(recording.duration_s) == len(title.segments) else None
