"""Writes HLS playlists for CMAF segments that are named as `packaging` names them."""

import math
from collections.abc import Sequence

from steadycast.quality.curves.curve import Rung

_HEAD = "#EXTM3U", "#EXT-X-VERSION:6", "#EXT-X-INDEPENDENT-SEGMENTS"


def media_name(rung: int) -> str:
    return f"media_{rung}.m3u8"


def multivariant(rungs: Sequence[Rung]) -> bytes:
    lines = [*_HEAD]
    for at, rung in enumerate(rungs):
        said = [f"BANDWIDTH={round(rung.bitrate_bps)}"]
        said += [f"RESOLUTION={rung.width}x{rung.height}"] if rung.height else []
        said += [f'CODECS="{rung.codec}"'] if rung.codec else []
        lines += ["#EXT-X-STREAM-INF:" + ",".join(said), media_name(at)]
    return "\n".join([*lines, ""]).encode()


def media(rung: int, durations_s: Sequence[float]) -> bytes:
    lines = [*_HEAD, f"#EXT-X-TARGETDURATION:{math.ceil(max(durations_s))}", "#EXT-X-PLAYLIST-TYPE:VOD"]
    lines.append(f'#EXT-X-MAP:URI="init-{rung}.mp4"')
    for number, duration_s in enumerate(durations_s, 1):
        lines += [f"#EXTINF:{round(duration_s, 6):g},", f"seg-{rung}-{number}.m4s"]
    return "\n".join([*lines, "#EXT-X-ENDLIST", ""]).encode()
