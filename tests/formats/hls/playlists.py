"""Playlists written for tests, and a reading of them that shares no code with the product's."""

import re
from urllib.parse import urljoin

from steadycast.formats.hls.media_playlist import read_media
from steadycast.formats.hls.media_routing import Routes, rewrite_media
from steadycast.formats.hls.multivariant import is_multivariant, read_multivariant
from steadycast.formats.hls.stretches import join_playlists
from steadycast.formats.hls.variant_offers import rewrite_multivariant
from steadycast.formats.showing import Layout, Offer, SteeredSet

ORIGIN, PROXY = "http://origin", "http://proxy"
URL = f"{ORIGIN}/a/b/master.m3u8"
URI = re.compile(r'((?:URI|X-ASSET-LIST)\s*=\s*")([^"]*)(")')


def text(*lines):
    return "\n".join(["#EXTM3U", *lines, ""])


def variant(uri, bandwidth_bps, height=0, codecs="avc1.64001f", more=""):
    size = f",RESOLUTION={height * 16 // 9}x{height}" if height else ""
    return f'#EXT-X-STREAM-INF:BANDWIDTH={bandwidth_bps}{size},CODECS="{codecs}"{more}\n{uri}'


def segments(name, durations=(2, 2, 2), suffix="m4s", first=0):
    return "\n".join(f"#EXTINF:{s},\n{name}-{at}.{suffix}" for at, s in enumerate(durations, first))


def on_demand(name, *head, **how):
    init = [] if how.get("suffix") == "ts" else [f'#EXT-X-MAP:URI="{name}-init.mp4"']
    return text(*head, *init, segments(name, **how), "#EXT-X-ENDLIST")


def joined(*playlists, live=False):
    top = read_multivariant(
        text(*(variant(f"{at}.m3u8", 1000 + at) for at in range(len(playlists)))).encode(), URL
    )
    return join_playlists(top.sets[0], [read_media(one.encode(), URL) for one in playlists], live)


def route(role):
    return lambda url: f"{PROXY}/T/{role}{url.removeprefix(ORIGIN)}" if url.startswith(f"{ORIGIN}/") else None


def own_url(data, url=URL):
    return url.replace(ORIGIN, PROXY) if is_multivariant(data) else route("l")(url)


def rewritten(data, url=URL, offer=Offer.FLAT, **layout):
    """As for a viewer whose video is all switched."""
    if not is_multivariant(data):
        routes = Routes(
            own_url(data, url), route("p"), route("l"), lambda at: route(f"v{at}"), lambda at: route("x")
        )
        return rewrite_media(read_media(data, url), routes) or data
    top = read_multivariant(data, url)
    videos = [one for one in top.sets if one.kind == "video" and offer]
    steered = {one.key: SteeredSet(route("p"), one.representations, offer=offer) for one in videos}
    return (
        rewrite_multivariant(top, steered, Layout(own_url(data, url), route("p"), route("l"), **layout))
        or data
    )


def urls_in(playlist, url):
    found = []
    for line in map(str.strip, playlist.lstrip("\ufeff").splitlines()):
        found += [one[2] for one in URI.finditer(line)] if line.startswith("#EXT") else []
        found += [line] if line and not line.startswith("#") else []
    return [urljoin(url, one) for one in found]


def skeleton(playlist):
    """All of it, line endings too, but its URLs and what a switched variant declares."""
    playlist = URI.sub(r"\1\3", re.sub(r"(?m)^([ \t]*)[^#\s\ufeff][^\r\n]*", r"\1URI", playlist))
    declared = r"BANDWIDTH=\d+|(?:avc|hev|hvc)[13][.\w]*"
    return re.sub(r"#EXT-X-STREAM-INF[^\r\n]*", lambda line: re.sub(declared, "", line[0]), playlist)
