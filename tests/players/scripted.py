"""Stand-ins for players that cannot run here. They make the requests that those are known to make."""

import re
import uuid
from urllib.parse import urljoin

from lxml import etree

from steadycast.formats.dash.mpd import parse_mpd


class Media3:
    """After its choice of BaseURL, its `AdaptiveTrackSelection` and its HTTP data source."""

    def __init__(self, http, estimates_bps, max_height):
        self._http, self._estimates_bps, self._max_height = http, estimates_bps, max_height
        self._headers = {"User-Agent": "AndroidXMedia3/1.8.0", "Accept-Encoding": "identity"}

    async def play(self, url):
        """For each segment: the Representation asked for, the one that was named, and init with media."""
        async with self._http.get(url, headers=self._headers, raise_for_status=True) as response:
            mpd = parse_mpd(_with_worst_bases(await response.read()), url)
        tracks = [one for one in mpd.sets[0].representations if one.height <= self._max_height]
        inits, chunks = {}, []
        for segment in range(tracks[0].segments.count):
            estimate_bps = self._estimates_bps(segment)
            track = [tracks[0], *(one for one in tracks if one.bandwidth_bps <= 0.7 * estimate_bps)][-1]
            report = {"CMCD-Request": f"mtp={estimate_bps // 1000}"} if len(tracks) > 1 else {}
            if track.id not in inits:
                inits[track.id] = (await self._load(track.init.url, {}))[1]
            named, data = await self._load(track.segments.locator(segment).url, report)
            chunks.append((track.id, named, inits[track.id] + data))
        return chunks

    async def _load(self, url, report):
        """Every load breaks part of the way through. If the rest comes as a 200, it skips what it has."""
        async with self._http.get(url, headers=self._headers | report, raise_for_status=True) as first:
            start = await first.content.readexactly(first.content_length // 2)
            first.close()
        resumed = self._headers | report | {"Range": f"bytes={len(start)}-"}
        async with self._http.get(url, headers=resumed, raise_for_status=True) as second:
            rest = (await second.read())[0 if second.status == 206 else len(start) :]
        return first.headers.get("Steadycast-Representation"), start + rest


def _with_worst_bases(data):
    """It picks at random among those of the best priority. This leaves the instance if it may."""
    root = etree.fromstring(data)

    def rank(base):
        priority = int(base.get(f"{{{base.nsmap.get('dvb')}}}priority", -(2**31)))
        return priority, base.get("serviceLocation") == "steadycast-instance"

    for holder in {base.getparent() for base in root.iter("{*}BaseURL")}:
        for base in sorted(holder.findall("{*}BaseURL"), key=rank)[1:]:
            holder.remove(base)
    return etree.tostring(root)


class AvPlayer:
    """Plays the last variant of an HLS title whose segments are byte ranges."""

    def __init__(self, http):
        self._http = http
        agent = "AppleCoreMedia/1.0.0.22A3354 (iPhone; U; CPU OS 18_0 like Mac OS X; en_us)"
        self._headers = {"User-Agent": agent, "X-Playback-Session-Id": str(uuid.uuid4()).upper()}

    async def play(self, url):
        """The init segment and all media, joined."""
        url = urljoin(url, re.findall(r"^[^#\s].*", await self._playlist(url), re.MULTILINE)[-1])
        playlist = await self._playlist(url)
        file = urljoin(url, re.search(r'#EXT-X-MAP:URI="([^"]+)"', playlist)[1])
        await self._range(file, 0, 2)  # it does not go on with a server that ignores ranges
        spans = re.findall(r'BYTERANGE[:=]"?(\d+)@(\d+)', playlist)
        return b"".join([await self._range(file, int(first), int(size)) for size, first in spans])

    async def _playlist(self, url):
        headers = self._headers | {"Accept-Encoding": "gzip"}
        async with self._http.get(url, headers=headers, raise_for_status=True) as response:
            return (await response.read()).decode()

    async def _range(self, url, first, size):
        span = f"{first}-{first + size - 1}"
        headers = self._headers | {"Range": f"bytes={span}", "Accept-Encoding": "identity"}
        async with self._http.get(url, headers=headers) as response:
            assert (response.status, response.content_length) == (206, size)
            assert re.fullmatch(rf"bytes {span}/\d+", response.headers["Content-Range"])
            return await response.read()
