import contextlib
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadycast.formats.ts.mending import mend
from steadycast.formats.ts.packets import TsError, ticks_between
from steadycast.formats.ts.stream import Audio, Video, read_stream
from steadycast.formats.ts.swapping import obstacle
from tests import needs
from tests.formats.ts import muxing
from tests.formats.ts.muxing import AUDIO, IDR, PPS, SLICE, SPS, VIDEO, adts, damaged, mux, segment, tables

NEAR_ROLLOVER = st.integers(-9000, 9000).map(lambda ticks: ticks % 2**33)
WHOLE = segment(delay=3000, sound=adts(3))


@given(NEAR_ROLLOVER | st.integers(0, 2**33 - 1), st.sampled_from([0, 3000, 6000]), st.integers(1, 184))
def test_times_are_read_across_rollover_however_the_packets_are_cut(start, delay, first_bytes):
    stream = read_stream(segment(start, delay, sound=adts(9), first_bytes=first_bytes))
    times = (start - delay) % 2**33, start, (start + 6000) % 2**33
    assert stream.video == Video(VIDEO, "h264", "8-bit chroma 1", True, True, *times, 3)
    assert stream.video.delay_ticks == delay
    assert stream.audio == (Audio(AUDIO, "AAC type 2 at 48000 Hz, channel layout 2", start, 9),)
    assert stream.programme.streams == ((VIDEO, 0x1B), (AUDIO, 0x0F))


@pytest.mark.parametrize(
    ("kind", "opening", "expected"),
    [
        (0x1B, (b"\x09\xf0", b"\x06" + b"x" * 700, SPS, PPS, IDR), ("8-bit chroma 1", True, True)),
        (0x1B, (muxing.SPS_10_BIT, PPS, IDR), ("10-bit chroma 1", True, True)),
        (0x1B, (SPS, PPS, SLICE), ("8-bit chroma 1", True, False)),
        (0x1B, (SPS, IDR, PPS), ("8-bit chroma 1", False, True)),
        (0x24, (b"\x40\1", muxing.HEVC_SPS, b"\x44\1", b"\x28\1"), ("8-bit chroma 1", True, True)),
        (0x24, (b"\x40\1", muxing.HEVC_SPS, b"\x44\1", b"\x2a\1"), ("8-bit chroma 1", True, False)),
        (0x24, (b"\x26\1",), ("", False, True)),
    ],
)
def test_the_first_picture_says_whether_decoding_can_begin(kind, opening, expected):
    video = read_stream(segment(kind=kind, opening=opening)).video
    assert (video.picture, video.has_parameter_sets, video.starts_with_idr) == expected


def test_a_segment_that_begins_with_the_end_of_a_picture_does_not_start_with_an_idr():
    data = segment()
    assert not read_stream(data[:376] + data[-188:] + data[376:]).video.starts_with_idr


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not MPEG-TS"),
        (b"\xef\xbb\xbf" + WHOLE, "not MPEG-TS"),
        (WHOLE[:-8], "ends 180 bytes into a packet"),
        (damaged(WHOLE, [(376, 0)]), "byte 376 has no sync byte"),
        (damaged(WHOLE, [(377, 0xC1)]), "byte 376 is marked as damaged"),
        (damaged(WHOLE, [(4, 184)]), "byte 0 has an adaptation field longer"),
        (damaged(WHOLE, [(382, 7)]), "byte 376 does not begin a PES packet"),
        (damaged(WHOLE, [(388, 5)]), "too short for its timestamps"),
        (damaged(WHOLE, [(387, 0)]), "first picture has no timestamp"),
        (WHOLE[188:], "no PAT"),
        (WHOLE[:188], "no PMT"),
        (mux(tables([(VIDEO, 0x1B)], programmes=2)), "2 programmes"),
        (segment(more=[(0x102, 0x24)]), "2 video streams"),
        (segment(more=[(VIDEO, 0x0F)]), "PID twice"),
        (segment(opening=(SPS[:4], PPS, IDR)), "parameter set is cut short"),
        (segment(sound=adts(2, size_bytes=0)), "AAC frame says that it has 0 bytes"),
        (segment(sound=adts(2, rate=14)), "reserved sampling rate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_names_its_cause(data, cause):
    with pytest.raises(TsError, match=cause):
        read_stream(data)


@settings(max_examples=400)
@given(st.data(), st.sampled_from([WHOLE, segment(kind=0x24, opening=(muxing.HEVC_SPS,), first_bytes=9)]))
def test_damage_raises_nothing_but_a_ts_error(data, whole):
    telling = [at for at, byte in enumerate(whole) if byte != 0xFF and not 40 < at % 188 < 150]
    changes = data.draw(st.lists(st.tuples(st.sampled_from(telling), st.integers(0, 255)), max_size=4))
    with contextlib.suppress(TsError):
        stream = read_stream(spoilt := damaged(whole, changes))
        obstacle([stream, read_stream(whole)])
        assert read_stream(mend(spoilt, 9000)).programme == stream.programme


def test_a_public_stream_runs_on_without_a_break_across_rollover():
    paths = sorted(needs.data("media", "hls-ts-rollover").glob("*.ts"))
    streams = [read_stream(path.read_bytes()) for path in paths]
    assert streams[0].video.first_pts > streams[-1].video.first_pts
    for one, after in pairwise(streams):
        assert ticks_between(one.video.last_pts, after.video.first_pts) == 3750
        assert ticks_between(one.audio[0].first_pts, after.audio[0].first_pts) == pytest.approx(
            1920 * one.audio[0].length, abs=90
        )
