import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.formats.hls.hls_format import HLS
from steadycast.formats.hls.media_playlist import read_media
from steadycast.formats.hls.playlist_text import attributes, looks_like_playlist, with_attribute
from steadycast.formats.limits import MAX_PLAYLIST_LINE_BYTES, MAX_PLAYLIST_LINES, ManifestError
from steadycast.formats.treatment import judge_set
from tests.formats.hls.playlists import (
    ORIGIN,
    PROXY,
    URL,
    joined,
    on_demand,
    own_url,
    rewritten,
    route,
    segments,
    text,
    urls_in,
    variant,
)

KEY = '#EXT-X-KEY:METHOD=AES-128,URI="k"'
FOLDER = f"{ORIGIN}/a/b/"


def read(*lines, **how):
    return read_media(text(*lines).encode(), URL, **how)


def causes(*playlists, **how):
    return [judge_set(one, lambda url: True).cause for one in joined(*playlists, **how)]


@pytest.mark.parametrize(
    ("start", "verdict"),
    [
        (b"", None),
        (b"\xef\xbb", None),
        (b"\xef\xbb\xbf\r\n#EXT", None),
        (b" #EXTM3U\r", True),
        (b"#EXTINF", False),
        (b"# a\n#EXTM3U", True),
        (b"# a\nb", False),
    ],
)
def test_a_playlist_is_known_by_its_start(start, verdict):
    assert looks_like_playlist(start) is verdict


def test_byte_ranges_follow_each_other_and_stretches_have_their_own_init():
    ranged = "#EXTINF:2,\n#EXT-X-BYTERANGE:{}\nall.mp4".format
    head = (
        "#EXT-X-MEDIA-SEQUENCE:7",
        "#EXT-X-DISCONTINUITY-SEQUENCE:3",
        '#EXT-X-MAP:URI="all.mp4",BYTERANGE="10@0"',
    )
    rest = "#EXT-X-DISCONTINUITY", '#EXT-X-MAP:URI="/i.mp4"', segments("ad", [4])
    (a, first), (b, second) = read(*head, ranged("5@10"), ranged("20"), *rest).stretches.items()
    assert (a, b, first.first_number, second.first_number) == (3, 4, 7, 9)
    assert [one.byte_range for one in (first.init, *first.locators)] == [(0, 9), (10, 14), (15, 34)]
    assert (second.init.url, second.segments.timeline.duration_s(0)) == (f"{ORIGIN}/i.mp4", 4)


def test_variables_come_from_the_playlist_and_from_the_multivariant_playlist():
    defined = '#EXT-X-DEFINE:NAME="a",VALUE="x/"', '#EXT-X-DEFINE:IMPORT="b"'
    playlist = read(*defined, "#EXTINF:2,", "{$a}{$b}.ts", imported={"b": "y"})
    assert playlist.stretches[0].locators[0].url == f"{FOLDER}x/y.ts"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["#EXTINF:nan,", "a"], "line 2: EXTINF has no duration"),
        (["a.ts"], "line 2: a segment has no EXTINF"),
        (["#EXTINF:2,", "#EXT-X-BYTERANGE:5", "a"], "line 4: a byte range has no offset"),
        ([f"{KEY},IV=zero"], "IV is not a hexadecimal number"),
        (["#EXT-X-SKIP:SKIPPED-SEGMENTS=3"], "delta update"),
        (["#" * MAX_PLAYLIST_LINE_BYTES], "line 2 is longer than the limit of 128 KiB"),
        ([""] * MAX_PLAYLIST_LINES, "limit of 500,000 lines"),
        ([f'#EXT-X-DEFINE:NAME="a",VALUE="{"x" * 10**5}"', "#EXTINF:2,", "{$a}" * 2000], "limit of 128 MiB"),
        ([f'{KEY},KEYFORMAT="{at}"' for at in range(17)], "limit of 16 key formats"),
    ],
)
def test_a_fault_or_a_limit_is_named(lines, message):
    with pytest.raises(ManifestError, match=message):
        read(*lines)


def test_keys_and_other_hosts_are_led_to_as_before():
    foreign = "skd://key", "https://elsewhere/a.ts", "//elsewhere/b.ts"
    lines = (
        KEY,
        f'#EXT-X-KEY:METHOD=SAMPLE-AES,URI="{foreign[0]}"',
        *(f"#EXTINF:2,\n{uri}" for uri in (*foreign[1:], "/c.ts?a=/b")),
    )
    data = text(*lines).encode()
    assert urls_in(rewritten(data).decode(), own_url(data)) == [
        f"{PROXY}/T/p/a/b/k",
        *foreign[:2],
        "http://elsewhere/b.ts",
        f"{PROXY}/T/v0/c.ts?a=/b",
    ]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (on_demand("b", "#EXT-X-MEDIA-SEQUENCE:100"), "aligned"),
        (on_demand("b", durations=(2.001, 2, 1.7)), "aligned"),
        (on_demand("b", durations=(2.04, 1.96, 2)), "unaligned"),
        (on_demand("b", durations=(2, 2)), "unaligned"),
        (on_demand("b", suffix="ts"), "container"),
        (on_demand("b", KEY), "encrypted"),
        (on_demand("b").replace("#EXTINF:2,\nb-2", '#EXT-X-MAP:URI="new.mp4"\n#EXTINF:2,\nb-2'), "no_init"),
        (on_demand("b").replace("#EXTINF:2,\nb-2", "#EXT-X-DISCONTINUITY\n#EXTINF:2,\nb-2"), "unreadable"),
    ],
)
def test_rungs_are_compared_by_time_and_discontinuity(other, cause):
    assert causes(on_demand("a"), other) == [cause]


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        ([KEY], [KEY], "aligned"),
        ([KEY], [KEY, "#EXT-X-MEDIA-SEQUENCE:1"], "encrypted"),
        ([f"{KEY},IV=0x1"], [f"{KEY},IV=0X01", "#EXT-X-MEDIA-SEQUENCE:1"], "aligned"),
        ([KEY], [KEY.replace('"k"', '"k?tier=hd"')], "encrypted"),
        ([KEY.replace("AES-128", "SAMPLE-AES")],) * 2 + ("encrypted",),
    ],
)
def test_encrypted_transport_streams_need_one_key_and_iv(ours, theirs, cause):
    assert causes(on_demand("a", *ours, suffix="ts"), on_demand("b", *theirs, suffix="ts")) == [cause]


def test_on_demand_stretches_match_in_their_order_and_live_ones_by_number():
    def playlist(name, first, *head):
        return text(
            *head,
            f"#EXT-X-DISCONTINUITY-SEQUENCE:{first}",
            segments(name, suffix="ts"),
            "#EXT-X-DISCONTINUITY",
            segments(f"ad{name}", suffix="ts"),
        )

    kind = "#EXT-X-PLAYLIST-TYPE:VOD"
    assert [one.key for one in joined(playlist("a", 4, kind), playlist("b", 9, kind))] == ["0/0", "1/0"]
    assert [one.key for one in joined(playlist("a", 4), playlist("b", 5), live=True)] == ["5/0"]


def test_a_gap_does_not_stand_in():
    (one,) = joined(on_demand("a").replace("a-1.m4s", "#EXT-X-GAP\na-1.m4s"), on_demand("b"))
    low, top = (rung.segments for rung in one.representations)
    assert [low.stands_in(at, top, at) for at in range(3)] == [True, False, True]


NAMES = st.sampled_from(["URI", "BYTERANGE", "X-URI", "A"])
VALUES = st.text("ab,=@ ", max_size=6).map('"{}"'.format) | st.text("0x1@", min_size=1, max_size=4)


@given(st.dictionaries(NAMES, VALUES, min_size=1), NAMES, st.none() | st.just("new"))
def test_changing_an_attribute_leaves_the_others(said, name, value):
    line = "#TAG:" + ",".join(f"{key}={text}" for key, text in said.items()) + "\r\n"
    wanted = {key: value if key == name else text.strip('"') for key, text in said.items()}
    changed = with_attribute(line, name, value)
    assert attributes(changed) == {key: text for key, text in wanted.items() if text is not None}
    assert changed.startswith("#TAG:") and changed.endswith("\r\n") and ",\r" not in changed


STEPS = st.lists(st.sampled_from(["a", "b", "T", "l", "c:d", "%20"]), min_size=1, max_size=4).map("/".join)


@given(STEPS, st.sampled_from(["", "/", "../", "./", f"{ORIGIN}/"]), STEPS, st.sampled_from(["", "?x=/1"]))
def test_a_segment_is_led_to_from_any_folder(folder, start, path, query):
    url, uri = f"{ORIGIN}/{folder}/v.m3u8", f"{start}x{path}.ts{query}".replace("xc:", "xc")
    data = text("#EXTINF:2,", uri).encode()
    (meant,) = urls_in(data.decode(), url)
    assert urls_in(rewritten(data, url).decode(), own_url(data, url)) == [route("v0")(meant)]


PIECES = st.sampled_from(
    [
        *on_demand("a", f"{KEY},IV=0x1", "#EXT-X-MEDIA-SEQUENCE:1", "#EXT-X-PLAYLIST-TYPE:VOD").splitlines(),
        *variant("a", 1, 90, more=',AUDIO="a",AVERAGE-BANDWIDTH=1').splitlines(),
        '#EXT-X-DEFINE:NAME="a",VALUE="{$a}"',
        '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",URI="{$a}"',
        '#EXT-X-PART:URI="p"',
        "#EXT-X-BYTERANGE:1@1",
        "#EXT-X-DISCONTINUITY",
    ]
)


@given(
    st.lists(PIECES, max_size=12), st.lists(st.tuples(st.integers(8, 400), st.binary(max_size=2)), max_size=2)
)
def test_any_damage_is_read_or_refused_by_name(lines, changes):
    data = text(*lines).encode()
    for at, other in changes:
        data = data[:at] + other + data[at + 1 :]
    with contextlib.suppress(ManifestError):
        for one in HLS.read(data, URL, lambda url: True).sets:
            assert judge_set(one, lambda url: True).reason
        assert len(rewritten(data).splitlines()) == len(data.splitlines())
