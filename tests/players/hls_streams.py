"""HLS titles, each named for what is special about it."""

import re
from dataclasses import replace
from itertools import count

from steadycast.testbed.hls_packaging import Layout, package_hls
from tests.players.hls_channel import PARTS
from tests.players.studio import KEY, SEGMENTS, bandwidth_bps

FMP4, TS = Layout("fmp4", segment_s=1), Layout("ts", segment_s=1)
LAYOUTS = {
    "fmp4": ("h264", FMP4),
    "fmp4-flat-top": ("flat-top", FMP4),
    "fmp4-ranges": ("h264", replace(FMP4, byte_ranges=True)),
    "fmp4-renumbered": ("h264", replace(FMP4, renumbered=True)),
    "fmp4-discontinuity": ("h264", replace(FMP4, twice=True)),
    "fmp4-multiplexed": ("profiles", replace(FMP4, audio="multiplexed")),
    "fmp4-hevc": ("hevc", FMP4),
    "fmp4-tall": ("tall", FMP4),
    "fmp4-parts": ("h264", FMP4),
    "ts": ("profiles", TS),
    "ts-multiplexed": ("profiles", replace(TS, audio="multiplexed")),
    "ts-ranges": ("profiles", replace(TS, byte_ranges=True)),
    "ts-renumbered": ("profiles", replace(TS, renumbered=True)),
    "ts-discontinuity": ("profiles", replace(TS, twice=True)),
    "ts-aes": ("profiles", replace(TS, audio="multiplexed", key=bytes.fromhex(KEY))),
    "ts-aes-iv": ("profiles", replace(TS, key=bytes.fromhex(KEY), iv=bytes(range(16)), renumbered=True)),
    "ts-aes-renumbered": ("profiles", replace(TS, key=bytes.fromhex(KEY), renumbered=True)),
    "ts-delays": ("h264", TS),
    "ts-delays-multiplexed": ("h264", replace(TS, audio="multiplexed")),
}


def make_hls(studio, name):
    """Its folder, which has `master.m3u8`."""
    ladder, layout = LAYOUTS[name]
    cuts = studio.cut(ladder, chunk_s=1 / PARTS) if name == "fmp4-parts" else []
    rungs, sound = studio.encoded(ladder), None if cuts else studio.sound(SEGMENTS, rate_hz=48000)

    def make(folder):
        master, rates = package_hls(rungs, folder, layout, sound=sound), map(bandwidth_bps, count())
        # The true rates of such tiny pictures are in no order.
        measured = r"BANDWIDTH=\d+(,AVERAGE-BANDWIDTH=\d+)?"
        master.write_text(re.sub(measured, lambda _: f"BANDWIDTH={next(rates)}", master.read_text()))
        for at, cut in enumerate(cuts):  # ffmpeg's HLS muxer writes one moof a segment
            (folder / f"init-{at}.mp4").write_bytes(cut.init)
            for segment in range(SEGMENTS):
                (folder / f"seg-{at}-{segment}.m4s").write_bytes(cut.segment(segment))

    return studio.once(f"hls-{name}", make)
