"""Repeats a short title into a programme of any length, whose files the origin makes on request."""

import re
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple, Protocol

from mpegdash import nodes
from mpegdash.parser import MPEGDASHParser

from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row, Table, dump_table, table_name
from steadycast.testbed import playlists
from steadycast.testbed.packaging import MPD_NAME, PLAYLIST_NAME
from steadycast.testbed.viewing import Download, Playback

_TIMESCALE = 90_000
_MEDIA = re.compile(r"(?:^|/)seg-(\d{1,4})-(\d{1,9})\.m4s(?:\?|$)")


class Reel(Protocol):
    """One pass of a title's video."""

    @property
    def rungs(self) -> tuple[Rung, ...]: ...

    @property
    def duration_s(self) -> tuple[float, ...]: ...

    def init(self, rung: int) -> bytes: ...

    def segment(self, rung: int, segment: int, start_s: float) -> bytes: ...


class Programme:
    """`count` segments of a reel, from segment `first` round and round. Representation ids are rungs.

    An MPD and HLS playlists list the same segments. `ladder` has the sizes and qualities of those to use.
    Without `publish_table` the origin keeps them to itself, and the proxy has to measure.
    """

    def __init__(
        self, reel: Reel, ladder: Ladder, count: int, *, first: int = 0, publish_table: bool = True
    ) -> None:
        self._reel, self._publish_table = reel, publish_table
        self._order = [(first + at) % ladder.segment_count for at in range(count)]
        rows = tuple(
            Row(
                Rung(str(at), round(rung.bitrate_bps), rung.width, rung.height, rung.codec),
                tuple(row.size_bytes[segment] for segment in self._order),
                tuple(row.quality[segment] for segment in self._order),
            )
            for at, (rung, row) in enumerate(zip(reel.rungs, ladder.rows, strict=True))
        )
        durations_s = tuple(reel.duration_s[segment] for segment in self._order)
        self.ladder = Ladder(rows, durations_s, method=ladder.method)
        self.start_s = list(accumulate(durations_s, initial=0.0))

    def read(self, name: str) -> bytes | None:
        rungs = range(len(self.ladder.rows))
        if name == MPD_NAME:
            return self._mpd
        if name == table_name(MPD_NAME) and self._publish_table:
            return self._table
        if name == PLAYLIST_NAME:
            return playlists.multivariant(self.ladder.rungs)
        if name == table_name(PLAYLIST_NAME) and self._publish_table:
            return self._playlist_table
        if name in (media := [playlists.media_name(rung) for rung in rungs]):
            return playlists.media(media.index(name), self.ladder.duration_s)
        if (init := re.fullmatch(r"init-(\d{1,4})\.mp4", name)) and int(init[1]) in rungs:
            return self._reel.init(int(init[1]))
        if found := _MEDIA.fullmatch(name):
            rung, segment = int(found[1]), int(found[2]) - 1
            if rung in rungs and 0 <= segment < len(self._order):
                return self._reel.segment(rung, self._order[segment], self.start_s[segment])
        return None

    @cached_property
    def _table(self) -> bytes:
        return dump_table(Table((self.ladder,)))

    @cached_property
    def _playlist_table(self) -> bytes:
        """In HLS, a rung goes by its playlist's name."""
        rows = tuple(
            replace(row, rung=replace(row.rung, id=playlists.media_name(at)))
            for at, row in enumerate(self.ladder.rows)
        )
        return dump_table(Table((replace(self.ladder, rows=rows),)))

    @cached_property
    def _mpd(self) -> bytes:
        ticks = [round(start_s * _TIMESCALE) for start_s in self.start_s]
        runs = [(length, len(list(same))) for length, same in groupby(b - a for a, b in pairwise(ticks))]
        template = _node(
            nodes.SegmentTemplate,
            timescale=_TIMESCALE,
            start_number=1,
            initialization="init-$RepresentationID$.mp4",
            media="seg-$RepresentationID$-$Number$.m4s",
        )
        if len(runs) == 1:
            template.duration = runs[0][0]
        else:
            entries = [_node(nodes.S, d=length, r=count - 1) for length, count in runs]
            entries[0].t = 0
            template.segment_timelines = [_node(nodes.SegmentTimeline, Ss=entries)]
        representations = [
            _node(
                nodes.Representation,
                id=rung.id,
                bandwidth=rung.bitrate_bps,
                codecs=rung.codec,
                width=rung.width or None,
                height=rung.height or None,
            )
            for rung in self.ladder.rungs
        ]
        video = _node(
            nodes.AdaptationSet,
            id=0,
            content_type="video",
            mime_type="video/mp4",
            segment_alignment=True,
            start_with_sap=1,
            segment_templates=[template],
            representations=representations,
        )
        mpd = _node(
            nodes.MPEGDASH,
            xmlns="urn:mpeg:dash:schema:mpd:2011",
            profiles="urn:mpeg:dash:profile:isoff-live:2011",
            type="static",
            media_presentation_duration=f"PT{ticks[-1] * 1000 // _TIMESCALE / 1000:.3f}S",
            min_buffer_time=f"PT{max(self.ladder.duration_s):.3f}S",
            periods=[_node(nodes.Period, id="0", start="PT0S", adaptation_sets=[video])],
        )
        return bytes(MPEGDASHParser.get_as_doc(mpd).toprettyxml(indent="  ", encoding="utf-8"))


class Received(NamedTuple):
    segment: int
    rung: int
    download: Download


def received(playback: Playback) -> list[Received]:
    """What a player of a programme has shown, or holds to show, in order.

    A segment that was fetched again counts as replaced only if the new one came before it was due.
    """
    latest: dict[int, Received] = {}
    for download in playback.video:
        found = _MEDIA.search(download.url)
        assert found, "the URL of a programme's segment"
        segment = int(found[2]) - 1
        if segment not in latest or download.media_start_s >= download.position_s:
            rung = (download.representation or found[1]).removeprefix("media_").removesuffix(".m3u8")
            latest[segment] = Received(segment, int(rung), download)
    return sorted(latest.values(), key=lambda one: one.segment)


def _node(kind: Any, **attributes: object) -> Any:
    node = kind()
    vars(node).update(attributes)
    return node
