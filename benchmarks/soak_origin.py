"""The soak's origin: any number of titles, each as DASH and as two kinds of HLS, and faults for some."""

import asyncio
import random
import re
import time
import zlib
from collections import Counter

from aiohttp import web

from benchmarks.soak_media import AUDIO, LADDER, SEGMENT_S, Segment, Title

VOD_SEGMENTS, LIVE_WINDOW = 40, 12
MANIFESTS = {"DASH": "manifest.mpd", "HLS fMP4": "master.m3u8", "HLS TS": "master-ts.m3u8"}
TIMEOUT_S = 4  # the proxy's patience, which a stall outlasts
_FAULT_SHARE, _PLANTED_SHARE = 0.1, 0.02
_FAULTS = ("404", "503", "reset", "truncated", "chunks cut", "stall", "slow", "short")
_PATH = re.compile(r"/(\d+-[01]-[01]-[01])/([\w.-]+)")
_TYPES = {"mpd": "application/dash+xml", "m3u8": "application/vnd.apple.mpegurl", "ts": "video/mp2t"}
_TEMPLATE = (
    '<SegmentTemplate timescale="1000" startNumber="{first}" initialization="init-$RepresentationID$.mp4" '
    'media="seg-$RepresentationID$-$Number$.m4s"><SegmentTimeline><S t="{start}" d="{each}" r="{more}"/>'
    "</SegmentTimeline></SegmentTemplate>"
)


def shortened(body):
    """What the fault `short` makes of a segment: whole, as far as HTTP can tell."""
    return body[: len(body) // 376 * 188 + 1]


def _utc(unix_s):
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(unix_s))


class Origin:
    def __init__(self, media, plants_bytes=False):
        self.faults = Counter()
        self.asked_s = {}  # by the port that asked
        self._media = media
        self._plants_bytes = plants_bytes
        self._chance = random.Random(1)
        self._on_air_s = int(time.time()) - 2 * LIVE_WINDOW * SEGMENT_S

    def app(self):
        app = web.Application()
        app.router.add_get("/{path:.*}", self._handle)
        return app

    def _numbers(self, title):
        if not title.live:
            return range(1, VOD_SEGMENTS + 1)
        last = int(time.time() - self._on_air_s) // SEGMENT_S
        return range(last - LIVE_WINDOW + 1, last + 1)

    def _file(self, title, name):
        if name == MANIFESTS["DASH"]:
            return self._mpd(title).encode()
        if name in MANIFESTS.values():
            return self._master(title, ts=name == MANIFESTS["HLS TS"]).encode()
        if found := re.fullmatch(r"([0-3])(-ts)?\.m3u8", name):
            return self._playlist(title, found[1], bool(found[2])).encode()
        if found := re.fullmatch(r"init-([0-3])\.mp4", name):
            return self._media.inits[int(found[1])]
        found = re.fullmatch(r"seg-([0-3])-(\d+)\.(m4s|ts)", name)
        if not found or not 1 <= int(found[2]) <= self._numbers(title)[-1]:
            return None
        body = self._media.body(Segment(title, int(found[1]), int(found[2]), found[3] == "ts"))
        if self._plants_bytes and self._chance.random() < _PLANTED_SHARE:
            body = body[:-50] + bytes([body[-50] ^ 1]) + body[-49:]
        return body

    def _mpd(self, title):
        numbers, each = self._numbers(title), 1000 * SEGMENT_S
        template = _TEMPLATE.format(
            first=numbers[0], start=(numbers[0] - 1) * each, each=each, more=len(numbers) - 1
        )
        timing = f'type="static" mediaPresentationDuration="PT{VOD_SEGMENTS * SEGMENT_S}S"'
        if title.live:
            timing = (
                f'type="dynamic" availabilityStartTime="{_utc(self._on_air_s)}" '
                f'publishTime="{_utc(self._on_air_s + numbers[-1] * SEGMENT_S)}" '
                f'minimumUpdatePeriod="PT{SEGMENT_S}S" timeShiftBufferDepth="PT{LIVE_WINDOW * SEGMENT_S}S"'
            )
        rungs = "".join(
            f'<Representation id="{at}" bandwidth="{8 * title.size_bytes(at) // SEGMENT_S}" '
            f'codecs="{self._media.codec(at)}" width="{one.width}" height="{one.height}"/>'
            for at, one in enumerate(LADDER)
        )
        return (
            '<?xml version="1.0"?><MPD xmlns="urn:mpeg:dash:schema:mpd:2011" minBufferTime="PT2S" '
            f'profiles="urn:mpeg:dash:profile:isoff-live:2011" {timing}><Period id="0" start="PT0S">'
            '<AdaptationSet id="0" mimeType="video/mp4" segmentAlignment="true" startWithSAP="1">'
            f'{template}{rungs}</AdaptationSet><AdaptationSet id="1" mimeType="audio/mp4">{template}'
            f'<Representation id="{AUDIO}" bandwidth="48000" codecs="mp4a.40.2"/>'
            "</AdaptationSet></Period></MPD>"
        )

    def _master(self, title, ts):
        lines = ["#EXTM3U", "#EXT-X-INDEPENDENT-SEGMENTS"]
        if not ts:
            lines += [f'#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="a",DEFAULT=YES,URI="{AUDIO}.m3u8"']
        for at, one in enumerate(LADDER):
            sound = '"' if ts else ',mp4a.40.2",AUDIO="a"'
            lines += [
                f"#EXT-X-STREAM-INF:BANDWIDTH={8 * title.size_bytes(at) // SEGMENT_S},"
                f'RESOLUTION={one.width}x{one.height},CODECS="{self._media.codec(at)}{sound}',
                f"{at}{'-ts' * ts}.m3u8",
            ]
        return "\n".join(lines) + "\n"

    def _playlist(self, title, rung, ts):
        numbers = self._numbers(title)
        lines = ["#EXTM3U", "#EXT-X-VERSION:6", f"#EXT-X-TARGETDURATION:{SEGMENT_S}"]
        lines += [f"#EXT-X-MEDIA-SEQUENCE:{numbers[0]}"] + [f'#EXT-X-MAP:URI="init-{rung}.mp4"'] * (not ts)
        lines += [f"#EXTINF:{SEGMENT_S}.0,\nseg-{rung}-{one}.{'ts' if ts else 'm4s'}" for one in numbers]
        return "\n".join(lines + ["#EXT-X-ENDLIST"] * (not title.live)) + "\n"

    async def _handle(self, request):
        if request.transport:
            self.asked_s[request.transport.get_extra_info("peername")[1]] = time.monotonic()
        found = _PATH.fullmatch(request.path)
        if not found or (body := self._file(title := Title.of(found[1]), found[2])) is None:
            return web.Response(status=404)
        ending = found[2].rpartition(".")[2]
        lifetime_s = 1 if title.live and ending in ("mpd", "m3u8") else 60
        headers = {
            "Content-Type": _TYPES.get(ending, "video/mp4"),
            "Cache-Control": f"public, max-age={lifetime_s}",
            "ETag": f'"{len(body):x}-{zlib.crc32(body[-4096:]):x}"',
        }
        if title.rough and self._chance.random() < _FAULT_SHARE:
            fault = self._chance.choice(_FAULTS if found[2].startswith("seg-") else _FAULTS[:-1])
            self.faults[fault] += 1
            try:
                return await self._misbehave(request, fault, body, headers)
            except ConnectionError:
                return web.Response()
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        return web.Response(body=body, headers=headers)  # whatever the Range, as a server may

    async def _misbehave(self, request, fault, body, headers):
        if fault.isdigit():
            return web.Response(status=int(fault))
        if fault == "short":
            return web.Response(body=shortened(body), headers={**headers, "ETag": '"short"'})
        length = {} if fault == "chunks cut" else {"Content-Length": str(len(body))}
        response = web.StreamResponse(headers={**headers, **length})
        if fault != "reset":
            await response.prepare(request)
            await response.write(body[: (cut := self._chance.randrange(len(body)))])
            await asyncio.sleep({"stall": TIMEOUT_S + 1, "slow": 0.7}.get(fault, 0))
        if fault == "slow":
            await response.write(body[cut:])
        elif request.transport:
            request.transport.abort()
        return response
