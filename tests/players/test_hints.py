"""A hinted player keeps its ladder, and is moved to the rung that the proxy chose."""

import asyncio
import re

import pytest

from tests.players.stage import staged
from tests.players.streams import make_stream
from tests.players.web import NAMES, give_keys

pytestmark = pytest.mark.asyncio(loop_scope="module")

SETTLED = 3  # segments in a row
# Short buffers make the players ask often. Their choice of rung is left as it comes.
HEEDING = {
    "dashjs": {
        "streaming": {
            "cmsd": {"enabled": True, "abr": {"applyMb": True}},
            "buffer": {"bufferTimeDefault": 6, "bufferTimeAtTopQuality": 6},
        }
    },
    "shaka": {"streaming": {"bufferingGoal": 3}, "abr": {"switchInterval": 1}},
}
DEAF = {
    "dashjs": {"streaming": {"buffer": {"bufferTimeAtTopQuality": 10}}},
    "shaka": {"cmsd": {"enabled": False}, "abr": {"switchInterval": 1}},
}


def rungs(playback):
    return [int(re.search(r"/v(\d)", download.url)[1]) for download in playback.video]


async def settles_at(playing, rung):
    playback = await playing.until(lambda seen: rungs(seen)[-SETTLED:] == [rung] * SETTLED, timeout_s=120)
    assert playback.errors == []


async def moved_by_cmsd(browser, studio, player):
    chosen = [0]
    async with (
        staged(make_stream(studio, "long-clearkey").mpd.parent, lambda segment: chosen[-1]) as stage,
        browser.load(player) as playing,
    ):
        config = HEEDING[player] | await give_keys(playing)
        await playing.start(f"{stage.url}/manifest.mpd?steer=hint", config, speed=2)
        for rung in (0, 2, 1):
            chosen.append(rung)
            await settles_at(playing, rung)
        playback = await playing.playback()
    assert playback.total_frames > 0
    assert (stage.named, stage.fallbacks) == ({}, {})
    assert [viewer.mode for viewer in stage.viewers] == ["hinted"]


async def moved_by_pacing(browser, studio, player, name):
    chosen = [3]
    async with (
        staged(make_stream(studio, name).mpd.parent, lambda segment: chosen[-1]) as stage,
        browser.load(player) as playing,
    ):
        await playing.start(f"{stage.url}/manifest.mpd?steer=hint", DEAF[player] | await give_keys(playing))
        await settles_at(playing, 3)
        chosen.append(1)
        await settles_at(playing, 1)


async def test_cmsd_moves_players_of_clearkey_video_down_and_up(browser, studio):
    async with asyncio.TaskGroup() as group:  # they mostly wait, so they do it side by side
        for player in NAMES:
            group.create_task(moved_by_cmsd(browser, studio, player))


async def test_pacing_moves_players_that_ignore_cmsd_down_from_the_top(browser, studio):
    async with asyncio.TaskGroup() as group:
        for player, name in (("dashjs", "long"), ("shaka", "long-clearkey")):
            group.create_task(moved_by_pacing(browser, studio, player, name))


async def test_each_cluster_of_a_webm_file_is_known_and_scored(browser, studio):
    async with (
        staged(make_stream(studio, "webm").mpd.parent) as stage,
        browser.play("shaka", f"{stage.url}/manifest.mpd", speed=8) as playing,
    ):
        playback = await playing.until_ended()
    assert (playback.errors, playback.ended) == ([], True)
    assert [(viewer.mode, viewer.segments) for viewer in stage.viewers] == [("hinted", 13)]
