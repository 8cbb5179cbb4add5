import re

from steadycast.formats.caps import Caps
from steadycast.formats.showing import Offer
from tests.formats.hls.playlists import rewritten, text, variant

LADDER = variant("lo", 1000, 180), variant("hi", 3000, 720), variant("mid", 2000, 720)


def shown(playlist, **how):
    """Each variant's name, BANDWIDTH and AVERAGE-BANDWIDTH."""
    new = rewritten(playlist.encode(), level=True, **how).decode()
    found = re.findall(r":BANDWIDTH=(\d+)(?:.*AVERAGE-BANDWIDTH=(\d+))?.*\n(?:.*/)?(\w+)", new)
    assert len(found) == new.count("#EXT-X-STREAM-INF")
    return [" ".join(filter(None, (name, *rates))) for *rates, name in found]


def with_audio(rate, codec):
    more = f',AUDIO="{rate}"'
    rungs = ("lo", 1000, 180), ("hi", 3000, 720)
    return [variant(name, bps + rate, height, f"avc1.64001f,{codec}", more) for name, bps, height in rungs]


def test_variants_have_one_bandwidth_best_first_and_keep_their_steps_as_averages():
    level = ["hi 1002 1002", "mid 1002 1001", "lo 1002 1000"]
    assert shown(text(*LADDER)) == level
    assert shown(text(*LADDER).replace("\n", "\r\n").rstrip()) == level
    assert shown(text(*LADDER), caps=Caps(max_height=720), offer=Offer.DECLARED) == [
        "lo 1000",
        "hi 3000",
        "mid 2000",
    ]


def test_a_stated_average_is_not_stated_twice():
    lines = (variant(f"v{rate}", 2 * rate, more=f",AVERAGE-BANDWIDTH={rate}") for rate in (500, 900))
    assert shown(text(*lines)) == ["v900 1001 501", "v500 1001 500"]


def test_sound_alone_is_no_cheaper_and_comes_last():
    assert shown(text(variant("sound", 64, codecs="mp4a.40.2"), *LADDER))[2:] == [
        "lo 1002 1000",
        "sound 1002 64",
    ]


def test_audio_groups_are_levelled_together_unless_a_player_needs_to_tell_them_apart():
    poor = with_audio(64, "mp4a.40.5")
    near = ["hi 1129 1129", "hi 1129 1065", "lo 1129 1128", "lo 1129 1064"]
    assert shown(text(*poor, *with_audio(128, "mp4a.40.2"))) == near
    assert shown(text(*poor, *with_audio(768, "ec-3"))) == [
        "hi 1065 1065",
        "lo 1065 1064",
        "lo 1768",
        "hi 1769",
    ]
    assert shown(text(*poor, *with_audio(96, "mp4a.40.5"))) == ["lo 1064", "hi 1065", "lo 1096", "hi 1097"]


def test_no_variant_moves_ahead_of_a_variable_that_it_uses():
    define = '#EXT-X-DEFINE:NAME="a",VALUE="b"'
    playlist = text(LADDER[0], define, variant("hi", 3000, 720, more=',SUBTITLES="{$a}"'))
    assert rewritten(playlist.encode(), level=True).decode().splitlines()[1] == define
