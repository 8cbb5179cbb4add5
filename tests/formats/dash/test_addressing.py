"""From an MPD to the URL and time of each segment, and back."""

from fractions import Fraction
from urllib.parse import urljoin

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import position_in, start_s
from steadycast.formats.urls import resolve
from tests.formats.mpds import TEMPLATE, URL, first_set, mpd, on_origin, period, rung, timed, video


def top(inside, **given):
    return first_set(video(inside), **given).representations[-1]


def names(one):
    return [one.segments.locator(at).url.removeprefix("http://origin/a/") for at in range(one.segments.count)]


@pytest.mark.parametrize(
    ("media", "more", "second"),
    [
        ("$Number%05d$.m4s", "", "00002.m4s"),
        ("$Number$.m4s", 'startNumber="0"', "1.m4s"),
        ("$Bandwidth%09d$/$$$Number$$$", 'startNumber="99"', "000720000/$100$"),
        ("$RepresentationID$/$Number$/$Number%03d$", "", "r720/2/002"),
        ("get?n=$Number$&amp;sig=a%2Fb", "", "get?n=2&sig=a%2Fb"),
        ("caf&#233; $Number$.m4s", "", "café 2.m4s"),
    ],
)
def test_a_template_is_filled_in_and_read_back(media, more, second):
    one = top(f'<SegmentTemplate media="{media}" duration="2" {more}/>')
    assert (names(one)[1], len(names(one))) == (second, 10)
    assert one.segments.position(f"http://origin/a/{second}".replace("é ", "%C3%A9%20")) == 1
    assert one.segments.position("http://origin/a/other") is None


@pytest.mark.parametrize(
    ("entries", "more", "times"),
    [
        ('<S d="4" r="1"/><S d="3"/>', "", [0, 4, 8]),
        ('<S t="2" d="5" r="-1"/>', "", [2, 7, 12, 17]),
        ('<S t="0" d="2" r="-1"/><S t="6" d="7"/>', "", [0, 2, 4, 6]),
        ('<S t="100" d="10" r="-1"/>', 'presentationTimeOffset="100"', [100, 110]),
        ('<S t="0" d="2"/><S t="9" d="2" r="1"/>', "", [0, 9, 11]),
        (f'<S t="{2**60 + 1}" d="3" r="2"/>', "", [2**60 + 1, 2**60 + 4, 2**60 + 7]),
        ("", "", []),
    ],
    ids=["repeats", "to-the-end", "to-the-next", "to-the-end-with-offset", "gap", "beyond-2^53", "empty"],
)
def test_a_timeline_lists_its_segments(entries, more, times):
    one = top(timed(entries, more, "$Time$"))
    assert names(one) == [str(time) for time in times]
    assert [one.segments.position(f"http://origin/a/{time}") for time in times] == list(range(len(times)))


def test_a_time_inside_a_gap_names_no_segment():
    assert (
        top(timed('<S t="0" d="20"/><S t="90" d="20"/>', "", "$Time$")).segments.position(
            "http://origin/a/40"
        )
        is None
    )


@given(
    st.lists(st.tuples(st.integers(0, 50), st.integers(3, 10**7), st.integers(0, 5)), min_size=1),
    st.integers(0, 2**62),
)
def test_any_timeline_agrees_with_writing_it_out(entries, offset):
    text, times, time = "", [], offset
    for gap, duration, repeats in entries:
        stated = f't="{time + gap}"' if gap or not times else ""
        text += f'<S {stated} d="{duration}" r="{repeats}"/>'
        times += [time + gap + duration * at for at in range(repeats + 1)]
        time = times[-1] + duration
    one = top(timed(text, f'timescale="90000" presentationTimeOffset="{offset}"', "$Time$"))
    assert names(one) == [str(time) for time in times]
    for at, time in enumerate(times):
        assert start_s(one, at) == Fraction(time - offset, 90000)
        assert position_in(one, start_s(one, at)) == one.segments.position(f"http://origin/a/{time}") == at


def test_each_level_lends_what_the_one_below_leaves_out():
    own = '<BaseURL>r/</BaseURL><SegmentTemplate startNumber="7"/>'
    inner = '<BaseURL>../s/</BaseURL><SegmentTemplate media="$Number$.m4s" duration="50"/>'
    outer = '<BaseURL>p/</BaseURL><SegmentTemplate timescale="10" duration="1" initialization="i.mp4"/>'
    data = mpd("<BaseURL>/m/</BaseURL>" + period(outer, video(inner, [rung(360, own)])))
    (one,) = parse_mpd(data, URL).sets[0].representations
    assert (one.init.url, one.segments.count) == ("http://origin/m/s/r/i.mp4", 4)
    assert one.segments.locator(0).url == "http://origin/m/s/r/7.m4s"


def test_the_first_base_url_on_an_origin_is_used_and_comments_in_it_are_skipped():
    bases = "<BaseURL>http://cdn/</BaseURL><BaseURL><!-- ours --> http://origin/<!-- x -->v/ </BaseURL>"
    one = parse_mpd(mpd(bases + period(video())), URL, on_origin).sets[0].representations[0]
    assert one.init.url == "http://origin/v/r360.mp4"


def test_periods_take_their_lengths_from_their_neighbours():
    periods = [period(video(), attributes=given) for given in ('duration="PT4S"', "", 'start="PT14S"')]
    sets = parse_mpd(mpd("".join(periods)), URL).sets
    assert [one.representations[0].segments.count for one in sets] == [2, 5, 3]
    assert len({one.key for one in sets}) == 3


def test_a_list_of_byte_ranges_is_found_by_first_byte():
    entries = (
        '<Initialization range="0-9"/><SegmentURL mediaRange="10-99"/><SegmentURL mediaRange="100-149"/>'
    )
    one = top(f'<BaseURL>v.mp4</BaseURL><SegmentList duration="10">{entries}</SegmentList>')
    url = "http://origin/a/v.mp4"
    assert (one.init, one.segments.locator(1)) == (Locator(url, (0, 9)), Locator(url, (100, 149)))
    assert [one.segments.position(f"{url}?sig=1", first) for first in (10, 100, 50)] == [0, 1, None]


def test_a_live_template_has_no_end_and_end_number_gives_one():
    assert top(TEMPLATE, attributes='type="dynamic"').segments.count is None
    assert top(TEMPLATE.replace("/>", ' startNumber="5" endNumber="7"/>')).segments.count == 3


_PATHS = st.lists(st.sampled_from(["a", "b.c", ".", "..", "%2e"]), min_size=1, max_size=6).map("/".join)


@given(st.sampled_from(["", "/"]), _PATHS, st.sampled_from(["", "/", "?q=../1"]))
def test_references_resolve_as_the_standard_library_has_it(start, path, end):
    base, reference = "http://origin/one/two/b.mpd?k=v", start + path + end
    assert resolve(base, reference) == urljoin(base, reference)


def test_resolving_keeps_empty_segments_and_queries_for_signatures():
    assert resolve("http://origin/a//b/c.mpd", "d//e?") == "http://origin/a//b/d//e?"
