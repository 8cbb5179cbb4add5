import contextlib
import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.quality.curves.curve import Rung, Source
from steadycast.quality.curves.table import (
    Ladder,
    Row,
    Table,
    TableCurves,
    TableError,
    dump_table,
    parse_table,
    read_table,
    table_path,
    table_url,
    write_table,
)
from tests.needs import ROOT
from tests.quality.ladders import RUNGS, flat_ladder

# Every later release must read these bytes.
VERSION_1 = b"""{"format": "steadycast-quality", "version": 1, "metric": "vmaf", "ladders": [
  {"period": "p", "method": "m", "duration_s": [2, 1.5], "rungs": [
    {"id": "b", "bitrate_bps": 900000, "size_bytes": [200000, null], "quality": [90.5, 88]},
    {"id": "a", "bitrate_bps": 300000, "width": 640, "height": 360, "codec": "avc1",
     "size_bytes": [70000, 60000], "quality": [61.25, null]}]}]}"""


def test_a_version_1_table_reads_with_its_rungs_in_order_and_its_gaps_filled():
    (ladder,) = parse_table(VERSION_1).ladders
    curves = TableCurves(ladder)
    assert curves.rungs == (Rung("a", 300e3, 640, 360, "avc1"), Rung("b", 900e3))
    whole, gappy = curves.curve(0), curves.curve(1)
    assert (whole.size_bytes, whole.quality, whole.source) == ((70e3, 200e3), (61.25, 90.5), Source.TABLE)
    assert (gappy.size_bytes, gappy.quality, gappy.source) == ((60e3, 150e3), (61.25, 88), Source.MODEL)
    assert curves.curve(0) is whole
    assert curves.curve(2) is None and curves.curve(-1) is None


def test_the_example_in_the_manual_is_a_valid_table():
    example = (ROOT / "docs/reference/quality-table.md").read_text().split("```json")[1].split("```")[0]
    assert parse_table(example.encode()).ladders[0].segment_count == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_other_encodings_read_the_same(encoding):
    assert parse_table(VERSION_1.decode().encode(encoding)) == parse_table(VERSION_1)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (VERSION_1, b"", "it is empty"),
        (VERSION_1, b"<html>Not found</html>", "not JSON (line 1 column 1"),
        (VERSION_1, b"[" * 100_000, "not JSON"),
        (b"steadycast-quality", b"other", "not a quality table"),
        (b'"version": 1', b'"version": 2', "upgrade Steadycast"),
        (b'"vmaf"', b'"psnr"', 'metric must be "vmaf"'),
        (b"[2, 1.5]", b"[2, 0]", "ladders[0].duration_s[1]"),
        (b"90.5", b"101", "ladders[0].rungs[0].quality[0] must be a number from 0 to 100, not 101"),
        (b"90.5", b"NaN", "quality[0] must be a number"),
        (b"90.5", b"true", "quality[0] must be a number"),
        (b"[70000, 60000]", b"[70000]", "size_bytes has 1 values for 2 segments"),
        (b'"id": "b"', b'"id": "a"', 'the id "a" twice'),
        (b'"id": "b"', b'"id": 7', "id must be a string"),
        (b'"quality": [90.5', b'"Quality": [90.5', "quality must be a list"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_table_is_refused_with_its_cause(old, new, cause):
    with pytest.raises(TableError) as refusal:
        parse_table(VERSION_1.replace(old, new), "t.json")
    assert str(refusal.value).startswith("t.json: ") and cause in str(refusal.value)


def test_the_table_is_named_after_the_mpd():
    assert table_path(Path("a/b.MPD")) == Path("a/b.quality.json")
    assert table_url("http://h/a/b.mpd?token=x.mpd") == "http://h/a/b.quality.json?token=x.mpd"
    assert table_url("http://h/a/manifest") == "http://h/a/manifest.quality.json"


def test_a_ladder_is_found_by_period_and_cut_down_to_the_rungs_of_the_mpd():
    table = Table((flat_ladder(period="ad"), flat_ladder(quality=(1, 2, 3, 4), period="film")))
    assert [row.quality[0] for row in table.ladder_for(RUNGS[1:3], "film").rows] == [2, 3]
    for rungs, period, cause in [
        (RUNGS, "other", "no ladder is for period"),
        ([Rung("new", 1e6)], "ad", "no ladder has the Representations"),
        ([replace(RUNGS[0], height=240)], "ad", "640x360 in the table and 640x240 in the MPD"),
        ([replace(RUNGS[0], bitrate_bps=4e6)], "ad", "400000 bit/s in the table"),
    ]:
        with pytest.raises(TableError, match=cause):
            table.ladder_for(rungs, period)


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path, good = tmp_path / "t.json", Table((flat_ladder(3),))
    write_table(path, good)
    with pytest.raises(TableError, match="from 0 to 100"):
        write_table(path, Table((flat_ladder(3, (1, 2, 3, 400)),)))
    assert read_table(path) == good
    assert list(tmp_path.iterdir()) == [path]


@st.composite
def ladders(draw):
    count = draw(st.integers(1, 4))

    def column(values):
        return tuple(draw(st.lists(values, min_size=count, max_size=count)))

    rows = tuple(
        Row(
            Rung(name, draw(st.integers(1, 10**9)), draw(st.integers(0, 8000)), draw(st.integers(0, 8000))),
            column(st.none() | st.integers(1, 10**9)),
            column(st.none() | st.integers(0, 10_000).map(lambda hundredths: hundredths / 100)),
        )
        for name in draw(st.lists(st.text(min_size=1, max_size=5), min_size=1, max_size=3, unique=True))
    )
    return Ladder(rows, column(st.integers(1, 10_000).map(lambda ms: ms / 1000)), draw(st.none() | st.text()))


def usable(table):
    for ladder in table.ladders:
        curves = TableCurves(ladder)
        for curve in map(curves.curve, range(ladder.segment_count)):
            assert all(0 <= quality <= 100 for quality in curve.quality)
            assert all(0 < size < math.inf for size in curve.size_bytes)


@given(ladders())
def test_any_table_survives_writing_and_reading(ladder):
    table = parse_table(dump_table(Table((ladder,))))
    assert table == Table((ladder,))
    usable(table)


@given(st.integers(0, len(VERSION_1)), st.integers(0, 8), st.binary(max_size=4))
def test_damaged_bytes_give_a_usable_table_or_a_refusal(at, cut, junk):
    with contextlib.suppress(TableError):
        usable(parse_table(VERSION_1[:at] + junk + VERSION_1[at + cut :]))


@given(
    st.data(),
    st.recursive(st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=3),
)
def test_any_value_in_any_field_gives_a_usable_table_or_a_refusal(data, value):
    document = json.loads(VERSION_1)
    ladder = document["ladders"][0]
    fields = data.draw(st.sampled_from([document, ladder, *ladder["rungs"]]))
    fields[data.draw(st.sampled_from(sorted(fields)))] = value
    with contextlib.suppress(TableError):
        usable(parse_table(json.dumps(document).encode()))
