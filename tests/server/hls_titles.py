"""The rig's title under HLS playlists, and a viewer that follows them."""

import re
from dataclasses import dataclass
from urllib.parse import urljoin

from steadycast.formats.dash.mpd import parse_mpd
from tests.formats.hls.playlists import text, variant
from tests.formats.ts.muxing import segment
from tests.server.rig import SEGMENTS

RUNGS = range(3)


def master(*more, query=""):
    return text(*more, *(variant(f"{at}.m3u8{query}", 100_000 * (at + 1), 180 * (at + 1)) for at in RUNGS))


def media(rung, numbers=range(1, SEGMENTS + 1), head=(), tail=("#EXT-X-ENDLIST",), suffix="m4s", lag=0):
    init = [f'#EXT-X-MAP:URI="init-{rung}.mp4"'] * (suffix == "m4s")
    listed = (f"#EXTINF:2.0,\nseg-{rung}-{number}.{suffix}" for number in numbers)
    return text(
        "#EXT-X-TARGETDURATION:2", f"#EXT-X-MEDIA-SEQUENCE:{numbers[0] + lag}", *head, *init, *listed, *tail
    )


def publish(origin, playlist=media, top=None):
    origin.files["master.m3u8"] = (top or master()).encode()
    origin.files |= {f"{rung}.m3u8": playlist(rung).encode() for rung in RUNGS}


def playlists_for(mpd):
    """By name, the playlists of an on-demand MPD's own files, with peak rates as packagers state them."""
    rungs = next(
        one for one in parse_mpd(mpd.encode(), "http://origin/").sets if one.kind == "video"
    ).representations
    files = {
        "master.m3u8": text(
            *(variant(f"{one.id}.m3u8", 2 * one.bandwidth_bps, one.height, one.codecs) for one in rungs)
        )
    }
    for one in rungs:
        listed = (
            f"#EXTINF:{one.segments.timeline.duration_s(at)},\n{one.segments.locator(at).url}"
            for at in range(one.segments.count)
        )
        files[f"{one.id}.m3u8"] = text(f'#EXT-X-MAP:URI="{one.init.url}"', *listed, "#EXT-X-ENDLIST")
    return {name: playlist.replace("http://origin/", "").encode() for name, playlist in files.items()}


def transport(rung, number, **how):
    return segment(start=180_000 * number, sizes=(300 * (rung + 1), 20, 200), **how)


def publish_transport(origin, make=transport, **how):
    origin.files |= {f"seg-{r}-{n}.ts": make(r, n) for r in RUNGS for n in range(1, SEGMENTS + 1)}
    publish(origin, lambda rung: media(rung, suffix="ts", **how))


def uris(reply, url):
    return [urljoin(url, line) for line in reply.text.splitlines() if line and not line.startswith("#")]


def tagged(reply, url, tag):
    return [urljoin(url, uri) for uri in re.findall(rf'{tag}:.*URI="([^"]*)"', reply.text)]


@dataclass
class Playing:
    top: object
    url: str  # of the media playlist
    playlist: object

    @property
    def treatment(self):
        return self.top.headers["Steadycast-Treatment"]

    @property
    def bandwidths(self):
        return [int(said) for said in re.findall(r":BANDWIDTH=(\d+)", self.top.text)]

    @property
    def segments(self):
        return uris(self.playlist, self.url)


async def tune_in(rig, target="/master.m3u8", headers=None, rung=-1):
    top = await rig.get(target, headers)
    url = uris(top, str(rig.url(target)))[rung]
    return Playing(top, url, await rig.get(url, headers))


def sent_rung(reply):
    return int(reply.headers["Steadycast-Representation"].removesuffix(".m3u8"))
