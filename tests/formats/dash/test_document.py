"""Encodings, limits and damaged MPDs."""

import codecs
import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from steadycast.formats import limits
from steadycast.formats.dash.document import looks_like_mpd, parse_document
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.limits import ManifestError
from steadycast.formats.treatment import judge_set
from tests.formats.comparing import OWN_URL, rewritten
from tests.formats.mpds import TEMPLATE, URL, first_set, mpd, on_origin, period, rung, timed, video

TEXT = mpd(period(video(rungs=[rung(360, id="größe"), rung(720)]))).decode()


def declared(name):
    return f'<?xml version="1.0" encoding="{name}"?>\n{TEXT}'


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(codecs.BOM_UTF8 + declared("utf-8").encode(), id="bom"),
        pytest.param(declared("utf-16").encode("utf-16"), id="utf-16"),
        pytest.param(declared("utf-16").encode("utf-16-be"), id="utf-16-without-bom"),
        pytest.param(declared("utf-8").encode("utf-16"), id="utf-16-that-says-utf-8"),
        pytest.param(declared("utf-16").encode(), id="utf-8-that-says-utf-16"),
        pytest.param(TEXT.encode("utf-32"), id="utf-32"),
        pytest.param(declared("windows-1252").encode("cp1252"), id="code-page"),
        pytest.param(b"\r\n  " + declared("utf-8").encode(), id="blank-line-first"),
        pytest.param(b"<!-- <html> -->\n<!DOCTYPE MPD>" + TEXT.encode(), id="comment-and-doctype"),
    ],
)
def test_an_mpd_is_recognised_and_read_in_any_encoding(data):
    assert looks_like_mpd(data)
    assert all(looks_like_mpd(data[:size]) is not False for size in range(60))
    assert parse_mpd(data, URL).sets[0].representations[0].id == "größe"


@pytest.mark.parametrize(
    "start", [b"<html><body>", b"#EXTM3U\n", b"\0\0\0\x18ftypiso6", b"<?xml ?><Patch>", b"WEBVTT"]
)
def test_other_files_are_not_taken_for_an_mpd(start):
    assert looks_like_mpd(start) is False


def laughs(use):
    entities = "".join(f'<!ENTITY e{at + 1} "{f"&e{at};" * 10}">' for at in range(12))
    return f'<!DOCTYPE MPD [<!ENTITY e0 "ha">{entities}]>'.encode() + use


def inherited_by_many(shared, own=""):
    return mpd(period(video(shared, [rung(100 + at, own) for at in range(3000)])))


REFUSALS = {
    "size": (lambda: mpd(" " * limits.MAX_MANIFEST_BYTES), "larger than the limit of 16 MiB"),
    "depth": (lambda: mpd("<a>" * 32 + "</a>" * 32), "deeper than the limit of 32"),
    "great-depth": (lambda: mpd("<a>" * 10**5 + "</a>" * 10**5), "deeper than the limit of 32"),
    "laughs": (lambda: laughs(mpd("&e12;")), "entities, which are never expanded"),
    "laughs-in-attribute": (lambda: laughs(mpd("", 'id="&e12;"')), "entities, which are never expanded"),
    "small-entity": (lambda: laughs(mpd(period(video()), 'id="&e0;"')), "entities, which are never expanded"),
    "representations": (
        lambda: mpd(period(video("", ["<Representation/>"] * 50_001))),
        "limit of 50,000 Rep",
    ),
    "inherited-list": (
        lambda: inherited_by_many(f'<SegmentList duration="1">{"<SegmentURL/>" * 3000}</SegmentList>'),
        "over the limit of 128 MiB",
    ),
    "inherited-timeline": (
        lambda: inherited_by_many(timed('<S d="1"/>' * 3000), '<SegmentTemplate timescale="2"/>'),
        "over the limit of 128 MiB",
    ),
    "inherited-base": (
        lambda: inherited_by_many(f"<BaseURL>{'a' * 10**5}/</BaseURL>{TEMPLATE}"),
        "over the limit of 128 MiB",
    ),
    "cut-short": (lambda: TEXT[:200].encode(), "not well-formed XML.* line 1"),
    "html": (lambda: b"<html/>", "not an MPD: its root element is html"),
    "no-period": (lambda: mpd(""), "has no Period"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_names_its_cause(name):
    make, message = REFUSALS[name]
    with pytest.raises(ManifestError, match=message):
        parse_mpd(make(), URL)


def test_an_mpd_at_the_limits_is_read():
    assert len(list(parse_document(mpd("<a>" * 31 + "</a>" * 31)).iter())) == limits.MAX_MPD_DEPTH
    one = first_set(video(timed(f'<S d="1" r="{limits.MAX_SEGMENTS - 1}"/>')))
    assert one.representations[0].segments.count == limits.MAX_SEGMENTS


@pytest.mark.parametrize(
    "shared", [timed('<S d="1" r="99999999999"/>'), TEMPLATE.replace("/>", ' timescale="9999999"/>')]
)
def test_too_many_segments_pass_the_set_without_listing_them(shared):
    assert "segments are more than the limit of 2,000,000" in first_set(video(shared)).problem


def test_no_file_outside_the_document_is_read(tmp_path):
    (dtd := tmp_path / "outside.dtd").write_text('<!ENTITY secret "read"><!ATTLIST MPD leak CDATA "read">')
    root = parse_document(f'<!DOCTYPE MPD SYSTEM "{dtd.as_uri()}">'.encode() + mpd("&secret;"))
    assert (root.get("leak"), root.text) == (None, None)


_LISTED = '<Initialization range="0-9"/><SegmentURL media="v" mediaRange="10-19"/><SegmentURL media="w"/>'
_EVERYTHING = mpd(
    "<BaseURL>m/</BaseURL><Location>b.mpd</Location>"
    + period(
        video(timed('<S t="0" d="2" r="2"/><S d="3" r="-1"/>', 'timescale="1" presentationTimeOffset="0"')),
        video(
            TEMPLATE.replace("/>", ' startNumber="1" endNumber="5"/>'),
            attributes='mimeType="video/mp4" maxHeight="720"',
        ),
        attributes='start="PT0S" duration="PT10S"',
    )
    + period(
        video("", [rung(at, f'<SegmentList duration="5">{_LISTED}</SegmentList>') for at in (360, 720)]),
        video("", [rung(at, '<BaseURL>f</BaseURL><SegmentBase indexRange="5-9"/>') for at in (360, 720)]),
    )
)
_VALUES = st.one_of(
    st.sampled_from(
        ["", "0", "-1", "1/0", "1e9", "0.5", "²", "9" * 5000, "$", "$Time%0999d$", "$Number$$Time$"]
    ),
    st.sampled_from(["dynamic", "P", "PT0S", "P9999999Y", "//[", "http://cdn/", "9-1", "../../..", "?"]),
    st.integers(-5, 2**65).map(str),
    st.text(st.characters(min_codepoint=32, max_codepoint=0x2FFF), max_size=8),
)


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 99), st.integers(0, 9), st.none() | _VALUES), min_size=1, max_size=4)
)
@pytest.mark.slow
def test_an_mpd_with_any_values_is_refused_or_rewritten_into_one_that_can_be_read(edits):
    root = etree.fromstring(_EVERYTHING)
    for place, which, value in edits:
        elements = list(root.iter())
        element = elements[place % len(elements)]
        if value is None and element is not root:
            element.getparent().remove(element)
        elif keys := element.keys():
            element.set(keys[which % len(keys)], value or "")
        else:
            element.text = value
    data = etree.tostring(root)
    try:
        sets = parse_mpd(data, URL, on_origin).sets
    except ManifestError as error:
        assert "line" in str(error) or "Period" in str(error)
        return
    assert all(judge_set(one, on_origin).reason for one in sets)
    new, steered = rewritten(data)
    for old, one in zip(sets, parse_mpd(new or data, OWN_URL).sets, strict=True):
        switched = old.key in steered and steered[old.key].behind
        assert len(one.representations) == (1 if switched else len(old.representations))


@given(st.integers(0, len(_EVERYTHING)), st.integers(0, 40), st.binary(max_size=8))
def test_damaged_bytes_are_refused_or_read_and_never_crash(at, removed, added):
    data = _EVERYTHING[:at] + added + _EVERYTHING[at + removed :]
    assert looks_like_mpd(data) or at < len("<MPD ")
    with contextlib.suppress(ManifestError):
        assert len(parse_mpd(data, URL).sets) <= 4
