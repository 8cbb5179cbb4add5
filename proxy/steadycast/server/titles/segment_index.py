"""One video's segments under stable indices, which is what curves and measuring need."""

from fractions import Fraction

from steadycast.errors import SteadycastError
from steadycast.formats.limits import MAX_HEADER_BOX_BYTES
from steadycast.formats.locators import Locator, Segments
from steadycast.formats.mp4.track import is_encrypted
from steadycast.formats.presentation import MediaSet, Representation, position_in, start_s
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.knowledge import TitleCurves
from steadycast.server.origin.signatures import Signatures
from steadycast.server.titles.identity import title_name
from steadycast.server.titles.privacy import Access

_MAX_MEASURED_BYTES = 2**27  # ten seconds at 100 Mbit/s


def segments_of(rung: Representation) -> Segments:
    assert rung.segments, "a set is steered only once its segments are known"
    return rung.segments


def locator_at(rung: Representation, time_s: Fraction) -> Locator | None:
    return segments_of(rung).locator(position_in(rung, time_s))


class Title:
    """Implements `quality.curves.media.Media`. Viewers whose URLs are signed differently share one."""

    curves: TitleCurves

    def __init__(self, mpd_url: str, one: MediaSet, live: bool, signatures: Signatures) -> None:
        self.mpd_url = signatures.less_ignored(mpd_url)  # with its query, which may hold a signature
        self.key = title_name(signatures.identity(mpd_url), one)
        self.period = one.period_id
        self.rungs = tuple(
            Rung(rung.id, rung.bandwidth_bps, rung.width, rung.height, rung.codecs)
            for rung in one.representations
        )
        self.encrypted = one.encrypted
        self.access: Access | None = None  # for measuring
        self.public = False  # the origin marks its init segments so
        self.renewals: tuple[str, ...] = ()
        # The headers that are to blame: the latest viewer's, and those of every viewer so far.
        self.not_cached_for: tuple[str, ...] = ()
        self.not_measured_for: tuple[str, ...] = ()
        self._set = one
        top = segments_of(self._top)
        self.media_url = signatures.identity(
            top.template or (self._top.init or Locator(self._top.base_url)).url
        )
        self.segment_count = None if live else top.count
        # The same for one title under a DASH and an HLS manifest. Live indices differ between the two.
        places = (0, (top.count or 0) // 2, (top.count or 1) - 1)
        samples = (segments_of(rung).locator(place) for rung in one.representations for place in places)
        files = [(signatures.unsigned(url), byte_range) for url, byte_range in filter(None, samples)]
        self.files = f"{self.key} {self.media_url}" if live else repr(files)
        self._first = 0  # the index of the top rung's first listed segment
        if live:
            by_time = round(start_s(self._top, 0) / Fraction(top.timeline.duration_s(0)))
            self._first = top.start_number if top.by_number else max(by_time, 0)
        self._live = live

    @property
    def private(self) -> bool:
        return self.access is None

    @property
    def _top(self) -> Representation:
        return self._set.representations[-1]

    def update(self, one: MediaSet) -> None:
        """Takes a newer MPD's URLs and, when live, its window of segments."""
        if self._live:
            top = one.representations[-1]
            if segments_of(top).by_number:
                self._first = segments_of(top).start_number
            else:
                self._first += position_in(self._top, start_s(top, 0))
            self.curves.window_starts_at(self._first)
        self._set = one

    def index(self, time_s: Fraction) -> int:
        return self._first + position_in(self._top, time_s)

    def duration_s(self, segment: int) -> float:
        return segments_of(self._top).timeline.duration_s(segment - self._first)

    def _locator(self, segment: int, rung: int) -> Locator | None:
        return locator_at(self._set.representations[rung], start_s(self._top, segment - self._first))

    def known_size(self, segment: int, rung: int) -> int | None:
        listed = segments_of(self._set.representations[rung]).listed
        locator = self._locator(segment, rung) if listed and listed[0].byte_range else None
        return locator.size_bytes if locator else None

    async def fetch(self, segment: int, rung: int) -> tuple[bytes, bytes]:
        init, media = self._set.representations[rung].init, self._locator(segment, rung)
        if media is None:
            raise SteadycastError("the MPD does not list that segment")
        if (access := self.access) is None:
            raise SteadycastError("it needs a viewer's credentials")
        init_bytes = await access.read(init, MAX_HEADER_BOX_BYTES) if init else b""
        if is_encrypted(init_bytes):  # though its manifest does not say so
            self.encrypted = True
            raise SteadycastError("it is encrypted")
        return init_bytes, await access.read(media, _MAX_MEASURED_BYTES)
