import pytest

from steadycast.formats.ts.stream import read_stream
from steadycast.formats.ts.swapping import obstacle
from tests.formats.ts.muxing import HEVC_SPS, IDR, PPS, SLICE, SPS, SPS_10_BIT, adts, damaged, segment

USUAL = {"start": 0, "sound": adts(5)}


def against_the_usual(mended=False, **changes):
    return obstacle([read_stream(segment(**USUAL | one)) for one in ({}, changes)], mended=mended)


@pytest.mark.parametrize(
    "changes", [{"sizes": (9, 900)}, {"sound": adts(5, size_bytes=99)}, {"start": 2**33 - 1}]
)
def test_rungs_may_differ_in_size_audio_bitrate_and_rounding(changes):
    assert against_the_usual(**changes) is None


@pytest.mark.parametrize(
    ("changes", "cause", "reason"),
    [
        ({"kind": 0xDB}, "encrypted", "inside the MPEG-TS packets"),
        ({"kind": 0x02}, "codec", "no video in H.264 or HEVC"),
        ({"kind": 0x24, "opening": (HEVC_SPS,)}, "mixed_codecs", "h264, hevc"),
        ({"opening": (SPS, PPS, SLICE)}, "open_gop", "closed group"),
        ({"opening": (IDR,)}, "no_init", "parameter sets"),
        ({"opening": (SPS_10_BIT, PPS, IDR)}, "mixed_pictures", "10-bit"),
        ({"pid": 0x1E1}, "container", "PIDs"),
        ({"sound": None}, "container", "stream types"),
        ({"start": 3000}, "unaligned", "start at different times"),
        ({"sound": adts(5, rate=4)}, "multiplexed", "44100 Hz"),
        ({"sound": adts(6)}, "multiplexed", "cut at different times"),
        ({"sound_lead": 1920}, "multiplexed", "cut at different times"),
        ({"sound": adts(5)[:-3]}, "multiplexed", "between its frames"),
    ],
)
def test_what_no_mending_helps_is_named(changes, cause, reason):
    found = against_the_usual(mended=True, **changes)
    assert found[0] == cause
    assert reason in found[1]


def test_unlike_b_frame_delays_need_mending():
    assert against_the_usual(delay=6000) == ("unaligned", "the rungs differ in B-frame delay")
    assert against_the_usual(delay=6000, mended=True) is None


def test_scrambled_packets_are_not_read():
    assert obstacle([read_stream(damaged(segment(), [(379, 0x90), (382, 7)]))] * 2)[0] == "encrypted"


def test_id3_may_ride_along_but_an_unknown_stream_may_not():
    assert obstacle([read_stream(segment(more=[(0x102, 0x15)]))] * 2) is None
    assert "0x06" in obstacle([read_stream(segment(more=[(0x102, 0x06)]))] * 2)[1]
