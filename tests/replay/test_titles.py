import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.errors import SteadycastError
from steadycast.quality.curves.curve import Rung, Source
from steadycast.quality.curves.table import Ladder, Row, Table, write_table
from steadycast.replay import read_titles
from steadycast.replay.title_reader import parse_column, parse_titles
from tests import needs

FILES = {
    "size/320x240_200k": "100000\n110000\n",
    "size/640x480_400k": "200000\n220000\n",
    "size/1280x720_800k": "400000\n440000\n",
    "vmaf/320x240_200k": "20.5\n30\n",
    "vmaf/640x480_400k": "50\nnan\n",
    "vmaf/1280x720_800k": "90\n80\n",
}


def write(folder, files, save=str.encode):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(save(text))
    return folder


@pytest.mark.parametrize(
    "save",
    [str.encode, lambda text: f"Score\n\n{text}".replace(".", ",").replace("\n", "\r\n").encode("utf-16")],
)
def test_a_folder_is_ordered_by_bitrate_and_its_gaps_are_filled(tmp_path, save):
    [title] = read_titles(write(tmp_path, FILES, save))
    assert [(r.bitrate_bps, r.height) for r in title.rungs] == [(2e5, 240), (4e5, 480), (8e5, 720)]
    assert title.segments[0].quality == (20.5, 50, 90)
    assert title.segments[1].size_bytes == (110000, 220000, 440000)
    assert title.segments[1].quality == pytest.approx((30, 55, 80))
    assert any("1 missing" in note for note in title.notes)


def test_files_with_other_names_are_paired_by_their_means(tmp_path):
    files = {"size/s0": "150000\n", "size/s1": "500000\n", "vmaf/v1": "95\n", "vmaf/v2": "40\n"}
    [title] = read_titles(write(tmp_path, files))
    assert title.segments[0].quality == (40, 95)
    assert [rung.bitrate_bps for rung in title.rungs] == [3e5, 1e6]


def test_a_folder_of_titles_leaves_out_short_ones_and_says_so(tmp_path):
    write(tmp_path / "short", FILES)
    write(tmp_path / "long", {name: text * 15 for name, text in FILES.items()})
    said = []
    assert [len(title.segments) for title in read_titles(tmp_path, skipped=said.append)] == [30]
    assert "fewer than 30 segments" in said[0]
    assert len(read_titles(tmp_path, min_segments=1)) == len(read_titles(tmp_path.iterdir())) == 2


def test_our_own_table_is_read_by_name_by_folder_or_beside_its_mpd(tmp_path):
    rows = (
        Row(Rung("lo", 1e5), (10.0, 20.0), (30.0, 40.0)),
        Row(Rung("hi", 2e5), (50.0, 60.0), (70.0, 80.0)),
    )
    write_table(tmp_path / "a.quality.json", Table((Ladder(rows, (2.0, 1.5)),)))
    for path in (tmp_path / "a.quality.json", tmp_path, tmp_path / "a.mpd"):
        [title] = read_titles(path)
        assert (title.segments[1].duration_s, title.segments[1].quality) == (1.5, (40, 80))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vmaf/640x480_400k": "50\n"}, "400k: it has 1 segments, but .* has 2"),
        ({"vmaf/640x480_400k": "50\n140\n"}, "line 2: a score must be from 0 to 100"),
        ({"size/640x480_400k": "50\nbig\n"}, "line 2: the size in bytes is not a number"),
        ({"size/640x480_400k": "50\nnan\n"}, "size of segment 1 is missing"),
        ({"size/extra": "1\n2\n"}, "size has 4 files and vmaf has 3"),
    ],
)
def test_a_broken_folder_gets_its_file_and_cause(tmp_path, change, message):
    with pytest.raises(SteadycastError, match=message):
        read_titles(write(tmp_path, FILES | change))


def test_a_folder_without_titles_says_what_was_expected(tmp_path):
    with pytest.raises(SteadycastError, match="no title here"):
        read_titles(tmp_path)


def test_the_public_titles_are_read_as_a_whole():
    titles = read_titles(needs.data("videos"), min_segments=1)
    assert sum(len(title.segments) for title in titles) == 3456 + 49
    assert all(math.isfinite(q) for title in titles for curve in title.segments for q in curve.quality)
    assert [rung.bitrate_bps / 1e3 for rung in titles[0].rungs] == [300, 750, 1200, 1850, 2850, 4300]
    [sizes_only] = read_titles(needs.data("videos/sabre-bbb/bbb.json"))
    assert (len(sizes_only.segments), sizes_only.segments[0].source) == (199, Source.PRIOR)


@pytest.mark.parametrize("saved", ['"200,000"\n"220,000"\n', "200.000\n220.000\n", "200000,\r\n220000,,"])
def test_sizes_with_thousands_marks_or_a_trailing_comma_are_the_same_sizes(tmp_path, saved):
    write(tmp_path, FILES | {"size/640x480_400k": saved})
    (title,) = read_titles(tmp_path)
    assert [curve.size_bytes[1] for curve in title.segments] == [200_000, 220_000]


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("vmaf", "segment,vmaf\n0,95\n1,90\n", "names 2 columns"),
        ("size", "segment,bytes\n1,100\n2,110\n", "names 2 columns"),
        ("vmaf", "psnr\n40\n41\n", "line 1: .*psnr"),
        ("vmaf", "SSIM (dB)\n14\n15\n", "line 1: .*ssim"),
        ("vmaf", "inf\n40\n41\n", "line 1: the score is not a number"),
        ("size", "size_bits\n800000\n880000\n", "line 1: .*bits"),
        ("size", "Size (kB)\n100\n110\n", "line 1: .*kb"),
    ],
)
def test_a_column_whose_header_names_something_else_is_refused(tmp_path, file, text, message):
    for name, content in (FILES | {f"{file}/320x240_200k": text}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    with pytest.raises(SteadycastError, match=message):
        read_titles(tmp_path)


def test_a_table_is_one_by_its_format_whatever_words_it_holds():
    rungs = [{"id": "segment_sizes_bits", "bitrate_bps": 1000, "size_bytes": [9], "quality": [50]}]
    table = {"format": "steadycast-quality", "version": 1, "ladders": [{"duration_s": [2], "rungs": rungs}]}
    assert parse_titles(json.dumps(table), "t")[0].segments[0].quality == (50,)


@given(st.lists(st.sampled_from(["1", "55.5", "5,5", "nan", "x", "", "-3", "1e999", "1;2", '"', "1,234"])))
def test_any_column_gives_scores_in_range_or_a_clear_error(lines):
    try:
        values = parse_column("\n".join(lines), "where", "score", 0, 100)
    except SteadycastError as error:
        assert str(error).startswith("where")
    else:
        assert all(math.isnan(value) or 0 <= value <= 100 for value in values)


VALUES = st.recursive(
    st.none() | st.integers(-1, 5000) | st.floats() | st.text(max_size=2), st.lists, max_leaves=6
)
PAIRS = st.lists(st.integers(0, 5000), min_size=2, max_size=2)


@given(VALUES | st.just(3000), VALUES | PAIRS, VALUES | st.lists(PAIRS, max_size=3))
def test_any_size_list_gives_a_playable_title_or_a_clear_error(duration, bitrates, sizes):
    fields = {"segment_duration_ms": duration, "bitrates_kbps": bitrates, "segment_sizes_bits": sizes}
    try:
        [title] = parse_titles(json.dumps(fields), "where")
    except SteadycastError as error:
        assert str(error).startswith("where")
    else:
        assert all(min(curve.size_bytes) > 0 and curve.duration_s > 0 for curve in title.segments)
