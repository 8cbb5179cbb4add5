"""Which treatment an MPD allows, and what a device is promised."""

import pytest

from steadycast.formats.caps import covering_codecs
from steadycast.formats.treatment import judge_set
from tests.formats.mpds import TEMPLATE, first_set, on_origin, rung, timed, video

HLG = '<SupplementalProperty schemeIdUri="urn:mpeg:mpegB:cicp:TransferCharacteristics" value="18"/>'
TRICK = '<EssentialProperty schemeIdUri="http://dashif.org/guidelines/trickmode" value="1"/>'
INDEXED = '<BaseURL>v.mp4</BaseURL><SegmentBase indexRange="800-900"/>'


def of_codecs(low, high):
    return video(rungs=[rung(360, codecs=low), rung(720, codecs=high)])


def of_timelines(low, high):
    return video("", [rung(360, timed(low, 'timescale="1000"')), rung(720, timed(high, 'timescale="90000"'))])


CASES = {
    "plain": (video(), "switch aligned"),
    "type-with-parameters": (video(attributes="mimeType=\"video/mp4; profiles='cmfc'\""), "switch aligned"),
    "avc1-and-avc3": (of_codecs("avc3.42c01e", "avc1.640028"), "switch aligned"),
    "rounded-times": (of_timelines('<S d="2002" r="4"/>', '<S d="180181" r="4"/>'), "switch aligned"),
    "indexed": (video(INDEXED), "switch aligned"),
    "drifting": (of_timelines('<S d="2000" r="8"/>', '<S d="180180" r="8"/>'), "hint unaligned"),
    "one-cut-moved": (
        of_timelines(
            '<S d="2000" r="4"/>', '<S d="180000"/><S d="90000"/><S d="270000"/><S d="180000" r="1"/>'
        ),
        "hint unaligned",
    ),
    "said-unaligned": (video(attributes='mimeType="video/mp4" segmentAlignment="false"'), "hint unaligned"),
    "two-codecs": (of_codecs("avc1.64001f", "hvc1.1.6.L93.90"), "hint mixed_codecs"),
    "hevc-depths": (of_codecs("hvc1.1.6.L93.90", "hvc1.2.4.L93.90"), "hint mixed_pictures"),
    "av1-depths": (of_codecs("av01.0.04M.08", "av01.0.04M.10"), "hint mixed_pictures"),
    "h264-depths": (of_codecs("avc1.64001f", "avc1.6e001f"), "hint mixed_pictures"),
    "hdr-and-sdr": (video(rungs=[rung(360), rung(720, HLG)]), "hint mixed_pictures"),
    "dolby-vision": (of_codecs("dvh1.05.01", "dvh1.05.03"), "hint codec"),
    "with-sound": (of_codecs("avc1.64001f,mp4a.40.2", "avc1.64001f,mp4a.40.2"), "hint multiplexed"),
    "encrypted": (video('<ContentProtection schemeIdUri="x"/>' + TEMPLATE), "switch aligned"),
    "webm": (video(INDEXED, attributes='mimeType="video/webm"'), "hint container"),
    "open-gop": (video(attributes='mimeType="video/mp4" startWithSAP="3"'), "hint open_gop"),
    "no-init": (video('<SegmentTemplate media="$Number$" duration="2"/>'), "hint no_init"),
    "period-ranges": (INDEXED + video(""), "hint byte_ranges"),
    "audio": (video(attributes='mimeType="audio/mp4"'), "pass not_video"),
    "one-rung": (video(rungs=[rung(360)]), "pass one_rung"),
    "trick-mode": (video(TRICK + TEMPLATE), "pass trick_mode"),
    "layer": (video(rungs=[rung(360), rung(720, dependencyId="r360")]), "pass layered"),
    "base-of-another-set": (video() + video(rungs=[rung(2160, dependencyId="r360")]), "pass layered"),
    "index-to-be-found": (video("<BaseURL>v.mp4</BaseURL>"), "switch aligned"),
    "no-index": (video("<BaseURL>v.webm</BaseURL>", attributes='mimeType="video/webm"'), "pass no_index"),
    "no-media": (video(""), "pass no_index"),
    "empty": (video(timed("")), "pass empty"),
    "elsewhere": (video("<BaseURL>http://cdn/</BaseURL>" + TEMPLATE), "pass other_host"),
    "remote": (video(attributes='mimeType="video/mp4" xlink:href="set.xml"'), "pass unreadable"),
    "too-many": (video(rungs=[rung(100 + at) for at in range(65)]), "pass limit"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_set_gets_the_strongest_treatment_that_is_safe(name):
    text, expected = CASES[name]
    verdict = judge_set(first_set(text), on_origin)
    assert f"{verdict.treatment} {verdict.cause}" == expected


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (
            video(rungs=[rung(360, bandwidth="fast")]),
            "line 1: Representation@bandwidth is not a whole number ('fast')",
        ),
        (video(timed('<S d="0"/>')), "line 1: S@d is below 1 ('0')"),
        (video(timed('<S t="9" d="1"/><S t="3" d="1"/>')), "line 1: S@t runs backwards (3 after 9)"),
        (video(timed('<S d="1"/>', media="$Frame$")), "SegmentTemplate uses $Frame$, which is not supported"),
    ],
)
def test_a_set_that_cannot_be_read_says_where_and_why(text, reason):
    assert judge_set(first_set(text), on_origin).reason == reason


@pytest.mark.parametrize(
    ("low", "high", "promised"),
    [
        ("avc1.42c01e", "avc1.640028", "avc3.640028"),
        ("avc1.64001e", "avc1.4d4028", "avc3.640028"),
        ("hvc1.1.6.L120.90", "hvc1.1.6.L93.90", "hev1.1.6.L120.90"),
        ("vp09.00.21.08", "vp09.00.40.08", "vp09.00.40.08"),
        ("av01.0.09M.08", "av01.0.08M.08", "av01.0.09M.08"),
    ],
)
def test_the_codecs_string_promises_what_any_rung_needs(low, high, promised):
    assert covering_codecs(first_set(of_codecs(low, high)).representations) == promised
