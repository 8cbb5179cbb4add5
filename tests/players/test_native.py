"""ffmpeg and GStreamer decode, picture for picture, the rung that the proxy named for each segment."""

import pytest

from tests.players.native import PLAYERS, new_ffmpeg
from tests.players.stage import TOUR, staged
from tests.players.streams import make_stream

ADDRESSING = (
    "number",
    "timeline",
    "list",
    "ranges",
    "tags",
    "negative-r",
    "offsets",
    "far",
    "sidx",
    "packager-time",
)
UNLIKE_RUNGS = ("flat-top", "clocks", "signed-offsets", "moofs", "idrs", "in-band")
CODECS = ("hevc", "vp9", "av1")
SWITCHED = (*ADDRESSING, *UNLIKE_RUNGS, *CODECS, "extras")
# These do not play whole straight from the origin either.
BEYOND_THE_PLAYER = {
    ("list", "ffmpeg"),
    ("list", "new-ffmpeg"),
    ("tags", "ffmpeg"),
    ("tags", "new-ffmpeg"),
    ("negative-r", "ffmpeg"),
    ("negative-r", "new-ffmpeg"),
    ("negative-r", "gstreamer3"),
    ("packager-time", "ffmpeg"),
}
EXACT = [(name, player) for name in SWITCHED for player in PLAYERS if (name, player) not in BEYOND_THE_PLAYER]


def checksums(frames):
    return [frame.md5 for frame in frames]


def moments(stream, frames):
    """When in the title each picture is from, whatever its rung. A corrupt one is from no time."""
    times = {frame.md5: frame.time_s for rung in stream.frames.values() for frame in rung}
    return [times[frame.md5] for frame in frames]


@pytest.mark.parametrize(("name", "player"), EXACT)
async def test_every_picture_is_the_named_rungs_and_is_on_time(studio, name, player):
    stream = make_stream(studio, name)
    async with staged(stream.mpd.parent) as stage:
        frames = await PLAYERS[player](f"{stage.url}/manifest.mpd")
    named = list(stage.named.values())
    assert named == [list(stream.frames)[rung] for rung in TOUR]
    expected = stream.pictures(named)
    assert checksums(frames) == checksums(expected)
    delays_s = [frame.time_s - original.time_s for frame, original in zip(frames, expected, strict=True)]
    assert max(delays_s) - min(delays_s) < 0.005
    assert (stage.fallbacks, len(stage.viewers)) == ({}, 1)


async def test_gpacs_stream_is_switched_picture_for_picture(studio):
    """Not in GStreamer, which often hangs on this stream straight from the origin too."""
    stream, rungs = make_stream(studio, "gpac"), (0, 2, 1, 0)
    async with staged(stream.mpd.parent, rungs.__getitem__) as stage:
        frames = await PLAYERS["ffmpeg"](f"{stage.url}/Manifest.mpd")
    named = {name for path, name in stage.named.items()}
    prefix = "" if "1080" in named and "720" in named else "LD_"  # the player takes either of two sets
    expected = [prefix + ("360", "720", "1080")[rung] for rung in rungs]
    assert named >= set(expected)
    assert checksums(frames) == checksums(stream.pictures(expected))


@pytest.mark.parametrize(
    ("name", "player"),
    [
        *(pair for pair in sorted(BEYOND_THE_PLAYER) if pair[0] != "tags" and "ffmpeg" in pair[1]),
        *((name, player) for name in ("gap", "periods") for player in ("ffmpeg", "new-ffmpeg")),
    ],
)
async def test_ffmpeg_gets_the_moments_that_it_gets_from_the_origin(studio, name, player):
    stream = make_stream(studio, name)
    async with staged(stream.mpd.parent) as stage:
        direct = await PLAYERS[player](f"{stage.origin_url}/manifest.mpd")
        proxied = await PLAYERS[player](f"{stage.url}/manifest.mpd")
    assert direct
    assert moments(stream, proxied) == moments(stream, direct)


async def test_gstreamer_plays_each_period_from_the_named_rungs(studio):
    stream = make_stream(studio, "periods")
    async with staged(stream.mpd.parent) as stage:
        frames = await PLAYERS["gstreamer3"](f"{stage.url}/manifest.mpd")
    assert len(set(stage.named.values())) == 4
    assert checksums(frames) == checksums(stream.pictures(stage.named.values()))
    assert (len(frames), len(stage.viewers)) == (156, 1)


@pytest.mark.parametrize("name", ["flat-top", "sidx-flat-top"])
async def test_pictures_keep_their_place_against_the_sound(studio, name):
    async with staged(make_stream(studio, name).mpd.parent) as stage:
        direct = await new_ffmpeg(f"{stage.origin_url}/manifest.mpd")
        proxied = await new_ffmpeg(f"{stage.url}/manifest.mpd")
    assert len(direct) == 156
    assert [one.time_s for one in proxied] == pytest.approx([one.time_s for one in direct], abs=0.002)


async def test_an_open_gop_found_while_serving_keeps_its_rung_and_new_viewers_are_hinted(studio):
    stream = make_stream(studio, "open-h264")
    async with staged(stream.mpd.parent) as stage:
        frames = await new_ffmpeg(f"{stage.url}/manifest.mpd")
        assert await stage.treatment("/manifest.mpd") == "hint;cause=open_gop"
    assert checksums(frames) == checksums(stream.frames["0"])
    assert stage.fallbacks.keys() == {"open_gop"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("open-hevc", "open_gop"),
        ("depths", "mixed_pictures"),
        ("anamorphic", "mixed_pictures"),
        ("webm", "container"),
    ],
)
async def test_a_set_that_is_unsafe_to_switch_is_hinted_and_plays_as_from_the_origin(studio, name, cause):
    async with staged(make_stream(studio, name).mpd.parent) as stage:
        assert await stage.treatment("/manifest.mpd") == f"hint;cause={cause}"
        direct = await new_ffmpeg(f"{stage.origin_url}/manifest.mpd")
        proxied = await new_ffmpeg(f"{stage.url}/manifest.mpd")
    assert len(direct) == 156
    assert (proxied, stage.named) == (direct, {})
