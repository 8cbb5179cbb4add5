"""A live origin, which plays a ladder in a loop by the wall clock."""

import asyncio
import contextlib
import time
from datetime import UTC, datetime
from itertools import pairwise

from aiohttp import web

from steadycast.testbed.origin import serve_app
from tests.players.streams import document, video_set
from tests.players.studio import SEGMENTS

_HEADERS = {"Access-Control-Allow-Origin": "*", "Cache-Control": "no-cache"}
_WINDOW = 20  # segments
_ON_AIR_S = 30  # before the first viewer comes


def _date(unix_s):
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Channel:
    """`addressing` is "number" or "time". Chunked, a segment is sent while it is being made."""

    def __init__(self, cuts, addressing, chunked=False, head=""):
        self.cuts, self.addressing, self.chunked, self.head = cuts, addressing, chunked, head
        self.began_s = int(time.time()) - _ON_AIR_S
        self.url = ""
        self.asked = []  # paths
        self.queries = set()
        self.missing = set()  # paths
        self.empty = False  # whether the timeline has yet to list a segment

    def mpd(self):
        age_s = time.time() - self.began_s

        def template(at):
            ticks = self.cuts[at].timescale
            names = f'timescale="{ticks}" initialization="v{at}/init.mp4"'
            if self.chunked:
                names += ' availabilityTimeOffset="0.75" availabilityTimeComplete="false"'
            if self.addressing == "number":
                names += f' media="v{at}/$Number$.m4s" duration="{ticks}" startNumber="0"'
                return f"<SegmentTemplate {names}/>"
            entries = f'<S t="{(int(age_s) - _WINDOW) * ticks}" d="{ticks}" r="{_WINDOW - 1}"/>'
            timeline = f"<SegmentTimeline>{'' if self.empty else entries}</SegmentTimeline>"
            return f'<SegmentTemplate {names} media="v{at}/$Time$.m4s">{timeline}</SegmentTemplate>'

        attributes = (
            f'type="dynamic" id="channel" availabilityStartTime="{_date(self.began_s)}" '
            f'publishTime="{_date(time.time())}" minimumUpdatePeriod="PT1S" maxSegmentDuration="PT1S" '
            f'timeShiftBufferDepth="PT{_WINDOW}S" suggestedPresentationDelay="PT4S"'
        )
        head = self.head.replace("ORIGIN", self.url)
        if self.chunked:
            head += '<ServiceDescription id="0"><Latency target="1500"/></ServiceDescription>'
        clock = f'<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="{self.url}/time"/>'
        return document(self.periods(template), attributes, head, clock)

    def periods(self, template):
        return f'<Period id="0" start="PT0S">{video_set(self.cuts, template)}</Period>'

    async def handle(self, request):
        self.asked.append(request.path)
        self.queries.add(request.query_string)
        if request.path.endswith(".mpd"):
            return web.Response(text=self.mpd(), content_type="application/dash+xml", headers=_HEADERS)
        if request.path == "/time":
            return web.Response(text=_date(time.time()), headers=_HEADERS)
        rung, _, name = request.path.removeprefix("/v").partition("/")
        if not rung.isdecimal() or request.path in self.missing:
            raise web.HTTPNotFound(headers=_HEADERS)
        cut = self.cuts[int(rung)]
        if name == "init.mp4":
            return web.Response(body=cut.init, headers=_HEADERS)
        segment = int(name.removesuffix(".m4s")) // (cut.timescale if self.addressing == "time" else 1)
        chunks = cut.moved(segment % SEGMENTS, segment - segment % SEGMENTS)
        if not self.chunked:
            await self.made(segment, 1)
            return web.Response(body=b"".join(chunks), headers=_HEADERS)
        response = web.StreamResponse(headers=_HEADERS)
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            for at, chunk in enumerate(chunks):
                await self.made(segment, (at + 1) / len(chunks))
                await response.write(chunk)
        return response

    async def made(self, segment, share):
        """Returns when the encoder has made that share of the segment."""
        await asyncio.sleep(self.began_s + segment + share - time.time())


class WithBreaks(Channel):
    """A new period starts at each of `starts`, and is listed for good once it has a segment."""

    def __init__(self, cuts, starts, head=""):
        super().__init__(cuts, "time", head=head)
        self.starts = starts

    def periods(self, template):
        made, periods = int(time.time() - self.began_s), ""
        for start, end in pairwise((0, *self.starts, made)):
            end = min(end, made)

            def own(at, start=start, end=end):
                ticks = self.cuts[at].timescale
                return (
                    f'<SegmentTemplate timescale="{ticks}" presentationTimeOffset="{start * ticks}" '
                    f'initialization="v{at}/init.mp4" media="v{at}/$Time$.m4s"><SegmentTimeline>'
                    f'<S t="{start * ticks}" d="{ticks}" r="{end - start - 1}"/>'
                    "</SegmentTimeline></SegmentTemplate>"
                )

            if start < end:
                periods += f'<Period id="{start}" start="PT{start}S">{video_set(self.cuts, own)}</Period>'
        return periods


@contextlib.asynccontextmanager
async def on_air(channel):
    app = web.Application()
    app.router.add_get("/{path:.*}", channel.handle)
    async with serve_app(app) as address:
        channel.url = address.url
        yield channel
