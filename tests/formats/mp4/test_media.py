"""Init segments, indexes and splicing: on real files, on damaged ones and at the limits."""

import contextlib
import struct
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadycast.formats.dash.cues import with_cues
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.dash.sidx import with_index
from steadycast.formats.interface import MoreDocumentsError
from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.boxes import make_box
from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.splice import Splicer
from steadycast.formats.mp4.track import common_target, read_track, switchable_init
from steadycast.formats.treatment import judge_tracks
from tests import needs
from tests.players.streams import TIMESCALES, TRACK_IDS, make_stream
from tests.players.studio import FRAMEMD5, ffmpeg, read_framemd5, top_boxes

DAMAGE = st.lists(
    st.tuples(
        st.integers(0, 900),
        st.sampled_from([b"\0", b"\1", b"\xff", b"\0" * 4, b"\xff" * 4]) | st.binary(max_size=2),
    ),
    min_size=1,
    max_size=3,
)


def damaged(data, damage):
    data = bytearray(data)
    for at, patch in damage:
        data[at % len(data) : at % len(data) + len(patch)] = patch
    return bytes(data)


@pytest.fixture(scope="module")
def cuts(studio):
    return studio.cut("h264", TIMESCALES, TRACK_IDS, chunk_s=0.25)


@pytest.fixture(scope="module")
def conversion(cuts):
    return Conversion(read_track(cuts[1].init), read_track(cuts[3].init))


def spliced(conversion, data, cuts_at=()):
    splicer = Splicer(conversion)
    edges = pairwise([0, *sorted(cuts_at), len(data)])
    parts = [part for start, end in edges for part in splicer.feed(data[start:end])]
    splicer.finish()
    return b"".join(parts)


def test_an_init_segment_gives_its_tracks_terms(cuts):
    tracks = [read_track(cut.init) for cut in cuts]
    assert [(track.id, track.timescale) for track in tracks] == list(zip(TRACK_IDS, TIMESCALES, strict=True))
    assert [track.edit_s for track in tracks] == [0, Fraction(1, 12), 0, Fraction(1, 6)]
    assert {track.picture for track in tracks} == {"8-bit chroma 1 SDR"}


def test_the_shown_init_allows_parameter_sets_in_band_and_takes_the_longest_edit(cuts):
    tracks = [read_track(cut.init) for cut in cuts]
    for cut, track in zip(cuts, tracks, strict=True):
        target = common_target(track, tracks)
        init = switchable_init(cut.init, target)
        assert init[init.index(b"stsd") + 16 :].startswith(b"avc3")
        assert read_track(init) == target
        assert 0 <= target.edit_s - Fraction(1, 6) < Fraction(1, track.timescale)


def test_rungs_of_another_hdr_type_are_not_switched_whatever_the_mpd_says(tmp_path):
    tracks = []
    for transfer in ("bt709", "smpte2084", "arib-std-b67"):
        tags = f"-vf setparams=color_trc={transfer}:color_primaries=bt2020:colorspace=bt2020nc"
        ffmpeg(f"-f lavfi -i color=s=64x64:d=0.1 {tags} -c:v libx264 -movflags empty_moov 1.mp4", tmp_path)
        tracks.append(read_track((tmp_path / "1.mp4").read_bytes()))
    assert [track.picture.split()[-1] for track in tracks] == ["SDR", "PQ", "HLG"]
    assert judge_tracks(tracks[:2]).cause == judge_tracks(tracks[1:]).cause == "mixed_pictures"


def test_gpacs_hevc_decodes_the_same_with_its_parameter_sets_in_band(tmp_path):
    folder = needs.data("media", "gpac-bbb-hevc")
    init, segment = (folder / "video_init.mp4").read_bytes(), (folder / "video_1.m4s").read_bytes()
    track, pictures = read_track(init), []
    for data in (init + segment, switchable_init(init) + spliced(Conversion(track, track), segment)):
        (tmp_path / "1.mp4").write_bytes(data)
        pictures.append(read_framemd5(ffmpeg(f"-i 1.mp4 {FRAMEMD5} -", tmp_path)))
    assert (len(pictures[0]), pictures[1]) == (48, pictures[0])


@given(st.lists(st.integers(0, 1500), max_size=40))
def test_a_segment_splices_the_same_however_it_arrives(cuts, conversion, cuts_at):
    data = cuts[1].segment(2)
    assert spliced(conversion, data, [min(at, len(data)) for at in cuts_at]) == spliced(conversion, data)


def test_a_segment_splices_the_same_byte_by_byte(cuts, conversion):
    data = cuts[1].segment(2)
    assert spliced(conversion, data, range(len(data))) == spliced(conversion, data)


@given(st.integers(0, 2**16))
def test_a_segment_cut_inside_a_chunk_is_never_taken_for_whole(cuts, conversion, size):
    first, second = cuts[1].chunks[0][:2]
    with pytest.raises(Mp4Error, match="ends in the middle"):
        spliced(conversion, first + second[: 1 + size % (len(second) - 1)])


@settings(max_examples=400)
@given(DAMAGE)
def test_a_damaged_segment_is_refused_or_comes_out_as_whole_boxes(cuts, conversion, damage):
    data = damaged(cuts[1].segment(2), [(at % 220, patch) for at, patch in damage])
    with contextlib.suppress(Mp4Error):
        out = spliced(conversion, data)
        assert b"".join(box for _, box in top_boxes(out)) == out
        assert [kind for kind, _ in top_boxes(out)][-2:] == [b"moof", b"mdat"]


@pytest.fixture(scope="module")
def inits(studio):
    folders = [make_stream(studio, name).mpd.parent for name in ("number", "hevc", "vp9", "av1")]
    return [(folder / "init-stream3.m4s").read_bytes() for folder in folders]


@settings(max_examples=400)
@given(st.integers(0, 3), DAMAGE)
@pytest.mark.slow
def test_a_damaged_init_is_refused_or_can_be_shown(inits, codec, damage):
    init = damaged(inits[codec], damage)
    with contextlib.suppress(Mp4Error):
        track = read_track(init)
        assert read_track(switchable_init(init, replace(track, edit_s=Fraction(1)))).edit_s == 1


def indexed(studio, name):
    """The lowest rung of a SegmentBase stream, its file, and the bytes at its init and its index."""
    mpd = make_stream(studio, name).mpd
    rung = parse_mpd(mpd.read_bytes(), "/").sets[0].representations[0]
    data = (mpd.parent / rung.index.url.lstrip("/")).read_bytes()
    return rung, data, *(data[first : last + 1] for _, (first, last) in (rung.init, rung.index))


def read_index(rung, init, index):
    return with_cues(rung, init, index) if rung.mime_type == "video/webm" else with_index(rung, index)


@pytest.mark.parametrize(("name", "mark"), [("sidx", b"moof"), ("webm", b"\x1f\x43\xb6\x75")])
def test_an_index_lists_each_second_up_to_the_end_of_the_file(studio, name, mark):
    rung, data, init, index = indexed(studio, name)
    segments = read_index(rung, init, index).segments
    assert [segments.timeline.duration_s(at) for at in range(segments.count)] == pytest.approx(
        [1] * 13, abs=0.01
    )
    assert all(mark in data[one.byte_range[0] :][:8] for one in segments.listed)
    assert segments.listed[-1].byte_range[1] == len(data) - 1


@pytest.mark.parametrize("name", ["sidx", "webm"])
@pytest.mark.slow
def test_a_damaged_index_is_refused_or_lists_ranges_in_order(studio, name):
    rung, _, init, index = indexed(studio, name)

    @settings(max_examples=300)
    @given(DAMAGE, st.booleans())
    def check(damage, in_init):
        parts = (damaged(init, damage), index) if in_init else (init, damaged(index, damage))
        with contextlib.suppress(Mp4Error, MoreDocumentsError):  # one bit makes a reference a nested index
            ranges = [one.byte_range for one in read_index(rung, *parts).segments.listed]
            assert all(first <= last == after - 1 for (first, last), (after, _) in pairwise(ranges))

    check()


def moof(*inside):
    header = make_box(b"tfhd", struct.pack(">III", 0x20010, 1, 5)), make_box(b"tfdt", bytes(8))
    return make_box(b"moof", make_box(b"mfhd", bytes(8)), make_box(b"traf", *header, *inside))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (
            struct.pack(">I4s", 2**24 + 1, b"moof"),
            "'moof' box of 16,777,217 bytes is over the limit of 16 MiB",
        ),
        (struct.pack(">I4sQ", 1, b"mdat", 2**40), "'mdat' box of .* is over the limit of 1024 MiB"),
        (struct.pack(">I4s", 3, b"moof"), "impossible size 3"),
        (moof(make_box(b"trun", struct.pack(">II", 0, 2**32 - 1))), "more than the limit of 100,000 samples"),
        (moof(make_box(b"senc")), "the segment is encrypted"),
        (b"\0\0\0\x10<h1>", "the segment is not MP4"),
    ],
    ids=["header-box", "mdat", "size", "samples", "encrypted", "not-mp4"],
)
def test_a_segment_is_refused_from_its_first_bytes_with_the_cause(conversion, start, message):
    with pytest.raises(Mp4Error, match=message):
        Splicer(conversion).feed(start)
