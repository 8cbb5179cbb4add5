"""Encrypted video is switched with no key, and never to a rung under another key."""

import base64
import re
import shutil

import pytest

from tests.players.encrypted import KEYS, encrypted_stream
from tests.players.stage import TOUR, staged
from tests.players.studio import FRAMEMD5, KEY, KEY_ID, SEGMENTS, ffmpeg, read_framemd5
from tests.players.web import _DASHJS_KEYS, STRICT

pytestmark = pytest.mark.asyncio(loop_scope="module")

PREROLL_FRAMES = 12


async def base_of(stage):
    """The path of the last video set's files, and the MPD."""
    mpd = (await stage.get("/manifest.mpd")).body.decode()
    return re.findall(r"<BaseURL>http://[^/]*(/_steadycast/[^/]*/[a-z]\w{32}/[^<]*)", mpd)[-1], mpd


async def fetch_rung(stage, rung):
    """Its init segment and every segment, as a player that stays on it gets them."""
    base, mpd = await base_of(stage)
    if "$Time$" in mpd:
        step = int(re.search(rf'{rung}/\$Time.*?<S t="0" d="(\d+)"', mpd, re.DOTALL)[1])
        names = [f"{rung}/init.mp4", *(f"{rung}/{at * step}.m4s" for at in range(SEGMENTS))]
    else:
        names = [f"v{rung}.mp4", *(f"v{rung}-{at + 1}.m4s" for at in range(SEGMENTS))]
    replies = [await stage.get(base + name) for name in names]
    assert {reply.status for reply in replies} == {200}
    return [reply.body for reply in replies], [
        one.headers["Steadycast-Representation"] for one in replies[1:]
    ]


@pytest.mark.parametrize(
    "name",
    [
        *("cenc-lead", "cenc-sidx", "cenc-hevc", "cenc-vp9", "cenc-av1", "cbcs", "cbcs-hevc"),
        *("bento4-cenc", "bento4-piff"),
    ],
)
async def test_ffmpeg_decrypts_the_named_rungs_very_pictures(studio, tmp_path, name):
    stream = encrypted_stream(studio, name)
    async with staged(stream.mpd.parent) as stage:
        parts, named = await fetch_rung(stage, 3)
    assert (named, stage.fallbacks) == ([list(stream.frames)[rung] for rung in TOUR], {})
    (tmp_path / "1.mp4").write_bytes(b"".join(parts))
    # Piped, ffmpeg takes one fragment at a time, as a player does.
    options = f"-threads 1 -decryption_key {KEY} -seekable 0 -i 1.mp4 {FRAMEMD5} -"
    frames = read_framemd5(ffmpeg(options, tmp_path))
    assert [frame.md5 for frame in frames] == [frame.md5 for frame in stream.pictures(named)]


async def play(browser, player, stage, keys):
    config = STRICT[player]
    async with browser.load(player) as playing:
        if player == "shaka":
            config = config | {"drm": {"clearKeys": keys}}
        else:
            pairs = [[base64.urlsafe_b64encode(bytes.fromhex(text)) for text in one] for one in keys.items()]
            coded = {name.decode().rstrip("="): key.decode().rstrip("=") for name, key in pairs}
            await playing.page.evaluate(_DASHJS_KEYS, coded)
        await playing.start(f"{stage.url}/manifest.mpd", config, 8)
        playback = await playing.until_ended()
    assert (playback.errors, playback.ended, stage.fallbacks) == ([], True, {})
    assert 0 <= playback.total_frames - 12 * SEGMENTS <= PREROLL_FRAMES
    return [download.representation for download in playback.video]


@pytest.mark.parametrize(
    ("player", "name"),
    [("dashjs", "cbcs-own-ivs"), ("shaka", "cenc-lead"), ("dashjs", "bento4-cenc"), ("shaka", "bento4-piff")],
)
async def test_clearkey_plays_whole_across_switches(browser, studio, player, name):
    stream = encrypted_stream(studio, name)
    async with staged(stream.mpd.parent) as stage:
        assert set(await play(browser, player, stage, {KEY_ID: KEY})) == set(stream.frames)


@pytest.mark.parametrize(("name", "keys", "rungs"), [("tier-sets", 1, (0, 1)), ("bento4-tiers", 2, (2, 3))])
async def test_shaka_plays_the_best_tier_whose_key_it_holds(browser, studio, name, keys, rungs):
    stream = encrypted_stream(studio, name)
    async with staged(stream.mpd.parent, lambda segment: segment) as stage:
        named = await play(browser, "shaka", stage, dict(list(KEYS.items())[:keys]))
    assert set(named[-4:]) == {list(stream.frames)[rung] for rung in rungs}
    assert len(stage.viewers) == 1


async def test_a_viewer_stays_in_its_tier_and_is_told_the_least_that_each_tier_takes(studio):
    async with staged(encrypted_stream(studio, "bento4-tiers").mpd.parent) as stage:
        assert set((await fetch_rung(stage, 3))[1]) == {"v2", "v3"}
        assert set((await fetch_rung(stage, 1))[1]) == {"v0", "v1"}
        declared = re.findall(r' bandwidth="(\d+)"', (await base_of(stage))[1])
    assert declared == ["100000", "100001", "400000", "400001"]


async def test_a_player_that_moves_between_the_sets_of_two_tiers_is_one_viewer(studio):
    async with staged(encrypted_stream(studio, "tier-sets").mpd.parent) as stage:
        await stage.get("/manifest.mpd")
        assert [ladder.slot for ladder in stage.proxy.library.ladders.values()] == [0, 0]


@pytest.mark.parametrize(
    ("name", "user_agent", "settings", "cause"),
    [
        ("cenc-lead", "", {"encrypted": "hint"}, "encrypted"),
        ("rotating", "", {}, "key_rotation"),
        ("cens", "", {}, "key_scheme"),
        ("bento4-cbcs", "", {}, "key_scheme"),  # that release's cbcs is older than the standard
        ("bento4-tiers", "Lavf/61", {}, "key_tiers"),
        ("cbcs-own-ivs", "Lavf/61", {}, "key_tiers"),
    ],
)
async def test_what_is_doubtful_is_hinted_with_its_cause(studio, name, user_agent, settings, cause):
    async with staged(encrypted_stream(studio, name).mpd.parent, steer=settings) as stage:
        treatment = await stage.treatment("/manifest.mpd?steer=switch", **{"User-Agent": user_agent})
    assert treatment == f"hint;cause={cause}"


async def test_the_init_segments_tell_of_encryption_where_the_mpd_does_not(studio, tmp_path):
    shutil.copytree(encrypted_stream(studio, "bento4-cenc").mpd.parent, tmp_path, dirs_exist_ok=True)
    mpd = tmp_path / "manifest.mpd"
    mpd.write_text(re.sub("<ContentProtection[^>]*>", "", mpd.read_text()))
    async with staged(tmp_path, steer={"encrypted": "hint"}) as stage:
        assert await stage.treatment("/manifest.mpd") == "hint;cause=encrypted"
        assert [title.encrypted for title in stage.proxy.library.titles.values()] == [True]


async def test_once_keys_begin_to_rotate_a_viewer_gets_the_rung_that_it_asks_for(studio, tmp_path):
    shutil.copytree(encrypted_stream(studio, "cenc-lead").mpd.parent, tmp_path, dirs_exist_ok=True)
    for path in encrypted_stream(studio, "rotating").mpd.parent.glob("v?-1[123].m4s"):
        shutil.copy(path, tmp_path)
    async with staged(tmp_path) as stage:
        parts, named = await fetch_rung(stage, 3)
        assert await stage.treatment("/manifest.mpd") == "hint;cause=key_rotation"
    assert (len(set(named[:10])), set(named[10:])) == (4, {named[3]})
    assert all(b"seig" in part and b"pssh" in part for part in parts[-3:])
