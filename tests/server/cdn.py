"""An origin that enforces a CDN's token scheme, and a player that reads its URLs from the MPD."""

import itertools
import re
from dataclasses import dataclass, field

from aiohttp import web

from tests.server.rig import Origin

_SERIALS = itertools.count()


@dataclass
class Cdn:
    """`find` takes the token from a request. Names that `open_to_all` matches need none."""

    origin: Origin
    find: object
    open_to_all: str = "$^"
    on_mpd: object = None  # changes the MPD's response
    valid: set = field(default_factory=set)

    def __post_init__(self):
        self.origin.scripts["*"] = self._handle

    def token(self):
        self.valid.add(token := f"k{next(_SERIALS)}z")
        return token

    async def _handle(self, request):
        if not re.search(self.open_to_all, request.path) and self.find(request) not in self.valid:
            return web.Response(status=403)
        if self.on_mpd and request.path.endswith(".mpd"):
            response = web.Response(body=self.origin.files["manifest.mpd"])
            self.on_mpd(response)
            return response
        return self.origin.plain(request)


def in_query(request):
    return request.query.get("token")


def in_path(request):
    return request.path.split("/")[2] if request.path.startswith("/t/") else None


def in_cookie(request):
    return request.cookies.get("pass")


def signed(mpd, *, before="", after=""):
    """The MPD with text round each of its templates."""
    return re.sub(r'\b(media|initialization)="([^"]*)"', rf'\1="{before}\2{after}"', mpd.decode()).encode()


def live(mpd):
    dynamic = b'type="dynamic" availabilityStartTime="2020-01-01T00:00:00Z" minimumUpdatePeriod="PT0.2S"'
    return mpd.replace(b'type="static"', dynamic)


def top_urls(mpd):
    """From a segment's number, or 0 for the init segment, to its URL in the top rung."""
    base = re.search(r"<BaseURL[^>]*>([^<]*/[sho][0-9a-f]{32}/[^<]*)<", mpd)[1]

    def url(number):
        template = re.search(rf'\b{"media" if number else "initialization"}="([^"]*)"', mpd)[1]
        name = template.replace("$RepresentationID$", "2").replace("$Number$", str(number))
        return (name if "://" in name else base + name).replace("&amp;", "&")

    return url
