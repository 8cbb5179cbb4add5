"""A title, an origin and the proxy behind a link."""

import contextlib

from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row
from steadycast.testbed.filler import Filler, make_tiny_clip
from steadycast.testbed.looping import Programme
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.proxy_process import run_proxy

BITRATES_BPS = (150e3, 300e3, 600e3, 1200e3, 2400e3)
QUALITIES = (30, 50, 68, 82, 93)


def even_title():
    """Five minutes of one-second segments, all alike."""
    rows = tuple(
        Row(Rung(str(at), bitrate_bps, 320 * (at + 1), 180 * (at + 1)), (bitrate_bps / 8,), (quality,))
        for at, (bitrate_bps, quality) in enumerate(zip(BITRATES_BPS, QUALITIES, strict=True))
    )
    ladder = Ladder(rows, (1.0,))
    return Programme(Filler(ladder, make_tiny_clip()), ladder, 300)


@contextlib.asynccontextmanager
async def proxy_behind(link, programmes):
    settings = {"groups.by": "url", "measure.enabled": False, "measure.store_mb": 0}
    async with (
        serve_origin(made=programmes, site=link.site) as origin,
        run_proxy(origin.url, settings, site=link.site) as proxy,
    ):
        yield proxy


async def url_for(link, proxy, viewer, title, group="all"):
    return f"{await link.connect(viewer, proxy.address)}/{title}/manifest.mpd?viewer={viewer}&group={group}"
