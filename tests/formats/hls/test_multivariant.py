import re

import pytest

from steadycast.formats.caps import Caps
from steadycast.formats.hls.multivariant import read_multivariant
from steadycast.formats.limits import MAX_VARIANTS, ManifestError
from steadycast.formats.showing import Offer
from steadycast.formats.treatment import judge_set
from tests.formats.hls.playlists import PROXY, URL, rewritten, text, variant

LADDER = (
    variant("hi/i.m3u8", 3000, 720, "avc1.4d401f"),
    variant("lo/i.m3u8", 1000, 180, "avc1.640015"),
    variant("mid/i.m3u8", 2000, 360, "avc1.4d401e"),
)


def ladders(*lines, url=URL):
    sets = read_multivariant(text(*lines).encode(), url).sets
    return [[rung.id for rung in one.representations] for one in sets if one.kind == "video"]


def declared(name, *lines, **how):
    return re.findall(rf'[:,]{name}=("[^"]*"|\d+)', rewritten(text(*lines).encode(), **how).decode())


def test_rungs_are_named_by_what_tells_their_playlists_apart_lowest_first():
    assert ladders(*LADDER, url="http://origin/token-1/master.m3u8") == [
        ["lo/i.m3u8", "mid/i.m3u8", "hi/i.m3u8"]
    ]
    assert ladders(variant("p?rate=2", 2), variant("p?rate=1", 1)) == [["1", "0"]]


@pytest.mark.parametrize(
    "other",
    [{"codecs": "hvc1.1.6.L93.B0"}, {"more": ",VIDEO-RANGE=PQ"}, {"more": ',PATHWAY-ID="b"'}, {}],
    ids=["codec", "range", "pathway", "spare"],
)
def test_variants_that_a_player_does_not_mix_are_other_ladders(other):
    lines = variant("a1", 1), variant("b1", 1, **other), variant("a2", 2), variant("b2", 2, **other)
    assert ladders(*lines) == [["a1", "a2"], ["b1", "b2"]]


def test_one_playlist_with_several_audio_groups_is_one_rung_and_audio_alone_is_none():
    offers = [
        variant(name, rate + more, more=f',AUDIO="{more}"')
        for more in (64, 384)
        for name, rate in (("a", 1000), ("b", 2000))
    ]
    assert ladders(*offers, variant("sound", 64, codecs="mp4a.40.2")) == [["a", "b"]]
    assert declared("BANDWIDTH", *offers) == ["1064", "1065", "1384", "1385"]


def test_a_flat_ladder_declares_the_lowest_rate_and_a_codec_that_covers_the_rungs_below():
    assert declared("BANDWIDTH", *LADDER) == ["1002", "1000", "1001"]
    assert declared("CODECS", *LADDER) == ['"avc3.64001f"', '"avc3.640015"', '"avc3.64001e"']
    averaged = [variant(str(rate), 2 * rate, more=f",AVERAGE-BANDWIDTH={rate}") for rate in (500, 900)]
    assert declared("AVERAGE-BANDWIDTH", *averaged) == ["500", "501"]


def test_other_offers_keep_the_rates_and_caps_remove_variants():
    assert declared("BANDWIDTH", *LADDER, offer=Offer.DECLARED) == ["3000", "1000", "2000"]
    assert declared("BANDWIDTH", *LADDER, offer=Offer.SINGLE) == ["3000"]
    assert declared("BANDWIDTH", *LADDER, offer=None, caps=Caps(max_height=360)) == ["1000", "2000"]
    assert declared("BANDWIDTH", *LADDER, offer=None, caps=Caps(max_height=10)) == ["1000"]


def test_alternate_video_is_not_switched_since_it_would_be_played_from_the_top_of_a_flat_ladder():
    lines = [variant(name, rate, more=f',VIDEO="{name}"') for name, rate in (("a", 1), ("b", 2))]
    own = '#EXT-X-MEDIA:TYPE=VIDEO,GROUP-ID="a",NAME="main",URI="a"'
    for rendition, cause in ((own, "aligned"), (own.replace('URI="a"', 'URI="angle"'), "alternate_video")):
        one = read_multivariant(text(rendition, *lines).encode(), URL).sets[0]
        assert judge_set(one, lambda url: True).cause == cause


def test_a_variable_from_the_query_cannot_end_a_string_or_a_line():
    lines = (
        '#EXT-X-DEFINE:QUERYPARAM="t"',
        '#EXT-X-SESSION-KEY:METHOD=AES-128,URI="k?t={$t}"',
        variant("a?t={$t}", 1),
    )
    got = rewritten(text(*lines).encode(), f"{URL}?t=%22%0A%23EXT-X-ENDLIST").decode().splitlines()
    assert len(got) == 5
    assert got[2] == f'#EXT-X-SESSION-KEY:METHOD=AES-128,URI="{PROXY}/T/p/a/b/k?t=%22%0A"'


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["#EXT-X-STREAM-INF:BANDWIDTH=fast", "a"], "line 2: BANDWIDTH is not a whole number"),
        ([variant("a", 1), "b"], "line 4: a URI has no EXT-X-STREAM-INF"),
        ([variant("{$host}/a", 1)], "line 3: the variable host has no value"),
        ([variant("a", 1), "#EXTINF:2,"], "cannot list segments"),
        ([variant("a", 1)] * (MAX_VARIANTS + 1), "limit of 4,096 variants"),
    ],
)
def test_a_fault_is_named_with_its_line(lines, message):
    with pytest.raises(ManifestError, match=message):
        ladders(*lines)
