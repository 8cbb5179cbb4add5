"""What the soak's viewers make of a manifest: the URLs of one rung and of the sound, by segment number."""

import re
from typing import NamedTuple
from urllib.parse import urljoin
from xml.etree import ElementTree

from benchmarks.soak_media import AUDIO, LADDER

_HEIGHTS = [one.height for one in LADDER]
_NAMES = {"": "urn:mpeg:dash:schema:mpd:2011"}


class Listing(NamedTuple):
    rung: int
    init_url: str  # empty for a transport stream
    urls: dict[int, str]


class DashReader:
    """`read(url)` gives a manifest's text, and `pick` chooses one of the rungs that are offered."""

    def __init__(self, url, read, pick):
        self._url, self._read, self._pick = url, read, pick
        self._rung = None

    async def listings(self):
        mpd = ElementTree.fromstring(await self._read(self._url))
        period, found = mpd.find("Period", _NAMES), []
        for one in period.findall("AdaptationSet", _NAMES):
            offered = {int(rung.get("id")): rung for rung in one.findall("Representation", _NAMES)}
            if AUDIO not in offered and self._rung not in offered:
                self._rung = self._pick(sorted(offered))
            rung = AUDIO if AUDIO in offered else self._rung
            found.append(self._listing(rung, (mpd, period, one, offered[rung])))
        self._url = urljoin(self._url, mpd.findtext("Location", "", _NAMES))
        return found

    def _listing(self, rung, levels):
        base, template, run = self._url, {}, None
        for level in levels:
            base = urljoin(base, level.findtext("BaseURL", "", _NAMES))
            if (own := level.find("SegmentTemplate", _NAMES)) is not None:
                template |= own.attrib
                run = next(own.iterfind("SegmentTimeline/S", _NAMES), run)
        init, media = (
            urljoin(base, template[name].replace("$RepresentationID$", str(rung)))
            for name in ("initialization", "media")
        )
        numbers = range(first := int(template["startNumber"]), first + int(run.get("r", 0)) + 1)
        return Listing(rung, init, {one: media.replace("$Number$", str(one)) for one in numbers})


class HlsReader:
    def __init__(self, url, read, pick):
        self._url, self._read, self._pick = url, read, pick
        self._playlists = {}

    async def listings(self):
        if not self._playlists:
            text = await self._read(self._url)
            variants = re.findall(r"^#EXT-X-STREAM-INF:.*RESOLUTION=\d+x(\d+).*\n(.+)", text, re.MULTILINE)
            offered = {_HEIGHTS.index(int(height)): uri for height, uri in variants}
            rung = self._pick(sorted(offered))
            sound = re.findall(r'^#EXT-X-MEDIA:.*URI="([^"]+)"', text, re.MULTILINE)
            self._playlists = {rung: offered[rung]} | ({AUDIO: sound[0]} if sound else {})
        return [await self._listing(rung, urljoin(self._url, uri)) for rung, uri in self._playlists.items()]

    async def _listing(self, rung, url):
        text = await self._read(url)
        first = int(re.search(r"#EXT-X-MEDIA-SEQUENCE:(\d+)", text)[1])
        init = re.search(r'#EXT-X-MAP:.*URI="([^"]+)"', text)
        uris = enumerate(re.findall(r"^[^#\s].*", text, re.MULTILINE), first)
        return Listing(
            rung, urljoin(url, init[1]) if init else "", {at: urljoin(url, uri) for at, uri in uris}
        )
