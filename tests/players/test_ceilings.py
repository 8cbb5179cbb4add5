"""Players keep their own limits and their menu of qualities, and the proxy switches below them."""

import pytest

from steadycast.testbed.link import shaped
from steadycast.testbed.site import ANY_PORT
from tests.players.firefox import play_in_firefox
from tests.players.stage import staged
from tests.players.streams import make_stream
from tests.players.web import NAMES, SHORT_BUFFER, STRICT

pytestmark = pytest.mark.asyncio(loop_scope="module")

SPEED, LIMIT = 8, 270
# rx-player starts at its lowest rung, and segments as small as these never give it an estimate.
CONFIG = STRICT | {"rxplayer": {"baseBandwidth": 1e7}}
# At this speed it is enough for the richer audio only if video seems to cost its lowest rate.
CONFIG["shaka"] = STRICT["shaka"] | {
    "abr": STRICT["shaka"]["abr"] | {"useNetworkInformation": False, "defaultBandwidthEstimate": 3.2e6}
}
CHOOSE = {
    "dashjs": """height => {
      player.updateSettings({ streaming: { abr: { autoSwitchBitrate: { video: false } } } });
      const wanted = player.getRepresentationsByType("video").find((one) => one.height === height);
      player.setRepresentationForTypeById("video", wanted.id);
    }""",
    "shaka": """height => {
      player.configure("abr.enabled", false);
      player.selectVariantTrack(player.getVariantTracks().find((one) => one.height === height));
    }""",
}


def check_whole(stream, stage, playback, limit):
    assert (playback.errors, playback.ended) == ([], True)
    rungs = list(stream.frames)[: 3 if limit else 4]
    assert set(stage.named.values()) == set(rungs)
    assert playback.total_frames >= 156
    assert len(set(playback.heights)) > 2
    assert max(playback.heights[1:]) <= (limit or 360)  # video.js may load the top init segment first
    assert (stage.fallbacks, len(stage.viewers)) == ({}, 1)


@pytest.mark.parametrize(
    ("player", "limit"),
    [
        *((name, LIMIT) for name in NAMES),
        *((name, limit) for name in ("videojs", "rxplayer") for limit in (0, LIMIT)),
    ],
)
async def test_a_player_is_switched_among_the_rungs_within_its_own_limit(browser, studio, player, limit):
    stream = make_stream(studio, "tall")
    async with staged(stream.mpd.parent) as stage, browser.load(player) as playing:
        await playing.start(f"{stage.url}/manifest.mpd", CONFIG.get(player), SPEED, limit)
        check_whole(stream, stage, playback := await playing.until_ended(), limit)
    if player in NAMES:
        assert playback.buffered == [pytest.approx((0, 13), abs=0.1)]
    if player == "shaka":
        assert "stream5" in next(one.url for one in playback.downloads if one.kind == "audio")


async def test_videojs_starts_on_a_link_that_is_far_too_slow_for_the_first_choice(browser, studio):
    async with (
        staged(make_stream(studio, "long").mpd.parent, lambda segment: 0 if stage.fallbacks else -1) as stage,
        shaped(stage.listen, ANY_PORT, lambda time_s: 3e5) as slow,
        browser.play("videojs", f"{slow.url}/manifest.mpd") as playing,
    ):
        playback = await playing.until(lambda playback: playback.position_s > 0, timeout_s=30)
    assert (playback.errors, stage.fallbacks) == ([], {"slow_start": 1})


async def test_dashjs_in_firefox_is_switched_with_and_without_a_limit(studio):
    stream = make_stream(studio, "tall")
    async with staged(stream.mpd.parent) as free, staged(stream.mpd.parent) as limited:
        cases = (free, 0), (limited, LIMIT)
        plays = ((f"{stage.url}/manifest.mpd", STRICT["dashjs"], 4, limit) for stage, limit in cases)
        for (stage, limit), playback in zip(cases, await play_in_firefox(*plays), strict=True):
            check_whole(stream, stage, playback, limit)


@pytest.mark.parametrize(("player", "name"), [("dashjs", "sidx"), ("shaka", "clocks")])
async def test_a_quality_that_the_viewer_picks_becomes_the_ceiling(browser, studio, player, name):
    """Each ceiling has its own init segment, here with its own edit list or its own timescale and track."""
    stream = make_stream(studio, name)
    config = STRICT[player] | {"streaming": STRICT[player]["streaming"] | SHORT_BUFFER[player]["streaming"]}
    # The ceiling itself and the rung under it, in turn.
    async with (
        staged(stream.mpd.parent, lambda segment: -1 - segment % 2) as stage,
        browser.play(player, f"{stage.url}/manifest.mpd", config, speed=2) as playing,
    ):
        await playing.until(lambda playback: playback.video)
        await playing.page.evaluate(CHOOSE[player], 72)
        playback = await playing.until_ended()
    assert (playback.errors, playback.ended, playback.heights[0]) == ([], True, 108)
    assert {download.representation for download in playback.video[-4:]} == set(list(stream.frames)[:2])
    assert playback.buffered == [pytest.approx((0, 13), abs=0.1)]
