"""A live HLS origin, which airs a packaged title once by the clock and then ends its playlists."""

import asyncio
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from aiohttp import web

from tests.players.studio import top_boxes

PARTS = 4  # of a segment, at low latency
_HEADERS = {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": "*"}
_WINDOW = 7  # segments
_WITH_PARTS = 3  # the latest whole segments
_ON_AIR_S = 4  # when the first request comes
_LOW_LATENCY = (
    "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=1.0",
    f"#EXT-X-PART-INF:PART-TARGET={1 / PARTS}",
)
_MEDIA = re.compile(r"(seg-\d+-(\d+))(?:\.(\d))?(\.\w+)")


@dataclass
class HlsChannel:
    """`kind` is "live", "event" or "low". Segments last a second. At low latency each has a moof a part."""

    folder: Path
    kind: str = "live"
    dated: bool = True
    url: str = ""
    began_s: float | None = None
    blocked: int = 0  # reloads that had to wait

    def age_s(self):
        self.began_s = self.began_s or time.time() - _ON_AIR_S
        return time.time() - self.began_s

    async def handle(self, request):
        name = request.path[1:]
        media = _MEDIA.fullmatch(name)
        if not (path := self.folder / (media[1] + media[4] if media else Path(name).name)).is_file():
            raise web.HTTPNotFound(headers=_HEADERS)
        body, headers = path.read_bytes(), _HEADERS | {"Cache-Control": "max-age=60"}
        if path.suffix == ".m3u8":
            headers["Content-Type"] = "application/vnd.apple.mpegurl"
        if b"#EXTINF" in body:
            body = (await self._playlist(body.decode(), request.query)).encode()
            headers["Cache-Control"] = "max-age=6" if "_HLS_msn" in request.query else "no-cache"
        elif media and media[3]:
            await self._until(int(media[2]) + (int(media[3]) + 1) / PARTS)
            boxes = [box for _, box in top_boxes(body)]
            body = b"".join(boxes[2 * int(media[3]) :][:2])
        elif media and self.age_s() < int(media[2]) + 1:
            raise web.HTTPNotFound(headers=_HEADERS)
        return web.Response(body=body, headers=headers)

    async def _until(self, age_s):
        while self.age_s() < age_s:
            await asyncio.sleep(age_s - self.age_s())

    async def _playlist(self, whole, query):
        first = int(re.search(r"MEDIA-SEQUENCE:(\d+)", whole)[1])
        segments = re.findall(r"(#EXTINF:.*)\n(.*)", whole)
        if self.kind == "low" and "_HLS_msn" in query:
            part = min(int(query.get("_HLS_part", PARTS - 1)), PARTS)
            due_s = int(query["_HLS_msn"]) - first + (part + 1) / PARTS
            if due_s > self.age_s() + 3:
                raise web.HTTPBadRequest(headers=_HEADERS)
            self.blocked += due_s > self.age_s()
            await self._until(min(due_s, len(segments)))
        done, parts = divmod(min(int(self.age_s() * PARTS), len(segments) * PARTS), PARTS)
        ended = done == len(segments)  # hls.js does not end while parts are listed
        start = 0 if self.kind == "event" else max(0, done - _WINDOW)
        head = whole.partition("#EXTINF")[0].replace(f"SEQUENCE:{first}", f"SEQUENCE:{first + start}")
        kind = "#EXT-X-PLAYLIST-TYPE:EVENT\n" if self.kind == "event" else ""
        lines = [*head.replace("#EXT-X-PLAYLIST-TYPE:VOD\n", kind).splitlines()]
        lines[4:4] = _LOW_LATENCY if self.kind == "low" else ()
        for at, (duration, name) in list(enumerate(segments))[start : done + 1]:
            if self.dated and at < done:
                date = datetime.fromtimestamp(self.began_s + at, UTC).isoformat(timespec="milliseconds")
                lines.append(f"#EXT-X-PROGRAM-DATE-TIME:{date}")
            if self.kind == "low" and at >= done - _WITH_PARTS and not ended:
                lines += _parts(name, PARTS if at < done else parts)
            lines += [duration, name] if at < done else []
        return "\n".join([*lines, *["#EXT-X-ENDLIST"] * ended, ""])


def _parts(name, made):
    """The parts that are made, and a hint of the next."""
    uris = [f'URI="{name.replace(".", f".{part}.")}"' for part in range(PARTS)]
    for part, uri in enumerate(uris[:made]):
        yield f"#EXT-X-PART:DURATION={1 / PARTS},{uri}" + ("" if part else ",INDEPENDENT=YES")
    if made < PARTS:
        yield f"#EXT-X-PRELOAD-HINT:TYPE=PART,{uris[made]}"
