"""What the browser tests share: one Chromium, and things to ask of a page."""

import base64
import hashlib
from itertools import groupby

import pytest_asyncio

from steadycast.testbed.browser import open_browser
from tests import needs
from tests.players.studio import KEY, KEY_ID, Frame

NAMES = ("dashjs", "shaka")
# A player that nudges itself over a supposed stall decodes some frames twice, and one that jumps gaps
# would hide a lost frame. Shaka leaves a Representation on which it drops frames, as it does at speed.
STRICT = {
    "dashjs": {"streaming": {"gaps": {"jumpGaps": False, "enableStallFix": False}}},
    "shaka": {
        "streaming": {"stallEnabled": False, "gapDetectionThreshold": 0},
        "abr": {"droppedFrames": False},
    },
    "hlsjs": {"nudgeOnVideoHole": False, "highBufferWatchdogPeriod": 60},
    "videojs": {},
}
SHORT_BUFFER = {
    "dashjs": {"streaming": {"buffer": {"bufferTimeDefault": 3, "bufferTimeAtTopQuality": 3}}},
    "shaka": {"streaming": {"bufferingGoal": 2}},
}
_PICTURE = """async to_s => {
  const video = document.querySelector("video");
  video.pause();
  const shown = new Promise((resolve) => {
    const look = (_, frame) => (Math.abs(frame.mediaTime - to_s) < 0.06 ? resolve() : next());
    const next = () => video.requestVideoFrameCallback(look);
    next();
  });
  // dash.js may move a seek on to the next segment, if that one arrives first.
  const timer = setInterval(() => {
    if (!video.seeking && Math.abs(video.currentTime - to_s) > 0.01) video.currentTime = to_s;
  }, 50);
  await shown;
  clearInterval(timer);
  const frame = new VideoFrame(video);
  const bytes = new Uint8Array(frame.allocationSize());
  await frame.copyTo(bytes);
  frame.close();
  return bytes.toBase64?.() ?? btoa(String.fromCharCode(...bytes));
}"""
_WATCH = """() => {
  const video = document.querySelector("video");
  window.pictures = [];
  window.seeks = [];
  video.addEventListener("seeking", () => seeks.push(video.currentTime));
  const copy = async (frame) => {
    const bytes = new Uint8Array(frame.allocationSize());
    await frame.copyTo(bytes);
    const time_s = frame.timestamp / 1e6;
    frame.close();
    return [time_s, bytes.toBase64?.() ?? btoa(String.fromCharCode(...bytes))];
  };
  const look = () => {
    pictures.push(copy(new VideoFrame(video)));
    video.requestVideoFrameCallback(look);
  };
  video.requestVideoFrameCallback(look);
}"""
_DASHJS_KEYS = """clearkeys => {
  const factory = dashjs.MediaPlayer();
  const create = () => {
    const player = factory.create();
    player.setProtectionData({ "org.w3.clearkey": { clearkeys } });
    return player;
  };
  window.dashjs = { ...dashjs, MediaPlayer: () => ({ create }) };
}"""


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    needs.program("chromium"), needs.program("npm")
    async with open_browser() as opened:
        yield opened


async def picture_at(player, time_s):
    """Seeks, and gives the checksum of the picture that is then on the screen."""
    return hashlib.md5(base64.b64decode(await player.page.evaluate(_PICTURE, time_s))).hexdigest()


async def watch_pictures(player):
    """Call it before the player starts. `window.seeks` then lists the times that it seeks to."""
    await player.page.evaluate(_WATCH)


async def pictures_seen(player):
    """Those that reached the screen: at speed, or on a busy machine, not all that were decoded."""
    seen = await player.page.evaluate("Promise.all(pictures)")
    frames = (Frame(time_s, hashlib.md5(base64.b64decode(data)).hexdigest()) for time_s, data in seen)
    return [frame for frame, _ in groupby(frames)]  # a late look sees the next picture, and so does the next


async def give_keys(player):
    """Call it before the player starts. Returns what to add to the player's configuration."""
    if player.name == "shaka":
        return {"drm": {"clearKeys": {KEY_ID: KEY}}}
    name, key = (base64.urlsafe_b64encode(bytes.fromhex(text)).decode().rstrip("=") for text in (KEY_ID, KEY))
    await player.page.evaluate(_DASHJS_KEYS, {name: key})
    return {}
