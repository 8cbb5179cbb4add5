"""A title whose segments are well-formed fragmented MP4 of chosen sizes, padded with seeded noise.

No two segments share their padding, so a byte from the wrong place shows.
"""

import functools
import random

from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.splice import Splicer
from steadycast.formats.mp4.track import read_track
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row, table_name
from steadycast.testbed.filler import Filler, make_tiny_clip
from steadycast.testbed.looping import Programme

SEGMENT_S = 2.0
_clip = functools.cache(make_tiny_clip)


def make_files(sizes_bytes, count, *, table=True):
    """File names and contents. Segments are `seg-RUNG-NUMBER.m4s`, with numbers from 1."""
    rows = tuple(
        Row(
            Rung(str(at), size * 8 / SEGMENT_S, 320 * (at + 1), 180 * (at + 1)),
            (size,) * count,
            (95 - 45 * (1 - (at + 1) / len(sizes_bytes)) ** 1.5,) * count,
        )
        for at, size in enumerate(sizes_bytes)
    )
    ladder = Ladder(rows, (SEGMENT_S,) * count)
    programme = Programme(Filler(ladder, _clip()), ladder, count)
    names = ["manifest.mpd", *([table_name("manifest.mpd")] if table else [])]
    names += [f"init-{at}.mp4" for at in range(len(rows))]
    files = {name: programme.read(name) for name in names}
    for at in range(len(rows)):
        for number in range(1, count + 1):
            name = f"seg-{at}-{number}.m4s"
            data = programme.read(name)
            kept = data[:-1].rstrip(b"\xff")
            files[name] = kept + random.Random(name).randbytes(len(data) - len(kept))
    return files


def switched(files, rung, number):
    """What a viewer must get for a segment when the proxy names that rung."""
    track = read_track(files["init-0.mp4"])
    return b"".join(Splicer(Conversion(track, track)).feed(files[f"seg-{rung}-{number}.m4s"]))
