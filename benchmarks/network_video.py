"""Real video for real players, with small pictures and segments of real size. Made once, in about a minute.

Two cores cannot decode ten streams of 1080p. So the ladder is encoded and scored at a twelfth of the usual
bitrates, on pictures to suit, and then every frame is padded with H.264 filler data to twelve times its size.
Sizes keep their proportions, and every switch is a real one.
"""

import re
import struct
import sys
from dataclasses import replace
from functools import cache

from steadycast.directories import cache_dir
from steadycast.formats.mp4.boxes import need
from steadycast.quality.curves.table import Row, Table, read_table, table_path, write_table
from steadycast.replay import read_titles
from steadycast.testbed import scenery
from steadycast.testbed.packaging import MPD_NAME, Encoding, Recipe
from steadycast.testbed.recording import make_title
from tests.needs import DATA

FACTOR = 12
RECIPE = Recipe(
    (
        Encoding(128, 72, 20_000),
        Encoding(160, 90, 32_000),
        Encoding(192, 108, 52_000),
        Encoding(256, 144, 85_000),
        Encoding(320, 180, 140_000),
        Encoding(384, 216, 225_000),
        Encoding(384, 216, 360_000),
    ),
    duration_s=40,
    segment_s=4,
)
FOOTAGE = {
    "bunny": DATA / "media/source-clips/bbb_v6.mp4",
    "changing": scenery.CHANGING,
    "moderate": scenery.MODERATE,
}
_SCORED_FRAMES = 6


@cache
def titles():
    return read_titles([_made(name) for name in FOOTAGE])


def _made(name):
    folder = cache_dir() / "benchmarks" / f"network-{name}"
    if not folder.is_dir():
        print(f"making {folder}", file=sys.stderr)
        draft = folder.with_suffix(".part")
        _enlarge(make_title(FOOTAGE[name], draft, RECIPE, scored_frames=_SCORED_FRAMES))
        draft.rename(folder)
    return folder / MPD_NAME


def _enlarge(mpd):
    mpd.write_text(re.sub(r'(?<=bandwidth=")\d+', lambda found: str(int(found[0]) * FACTOR), mpd.read_text()))
    for path in mpd.parent.glob("seg-*.m4s"):
        path.write_bytes(_padded(path.read_bytes()))
    (ladder,) = read_table(table_path(mpd)).ladders
    numbers = range(1, ladder.segment_count + 1)
    rows = tuple(
        Row(
            replace(row.rung, bitrate_bps=row.rung.bitrate_bps * FACTOR),
            tuple(mpd.with_name(f"seg-{row.rung.id}-{number}.m4s").stat().st_size for number in numbers),
            row.quality,
        )
        for row in ladder.rows
    )
    write_table(table_path(mpd), Table((replace(ladder, rows=rows),)))


def _padded(segment):
    """One of ffmpeg's segments: a moof whose one trun states each frame's size, and an mdat."""
    trun, mdat = need(segment, None, b"moof", b"traf", b"trun"), need(segment, None, b"mdat")
    flags, count = struct.unpack_from(">II", segment, trun.body)
    assert flags & 0x200, "a size for each frame"
    first = trun.body + 8 + 4 * (flags & 0x105).bit_count()
    stride = 4 * (flags & 0xF00).bit_count()
    head, frames, at = bytearray(segment[: mdat.body]), [], mdat.body
    for place in range(first, first + count * stride, stride):
        (size,) = struct.unpack_from(">I", head, place)
        filler = b"\x0c" + b"\xff" * ((FACTOR - 1) * size - 6) + b"\x80"
        frames += [segment[at : at + size], struct.pack(">I", len(filler)), filler]
        struct.pack_into(">I", head, place, FACTOR * size)
        at += size
    body = b"".join(frames)
    struct.pack_into(">I", head, mdat.start, 8 + len(body))
    return bytes(head).replace(b"sidx", b"free", 1) + body  # the index would state the old size


if __name__ == "__main__":
    titles()
