"""Plays HLS in any of the players, and tells which rung and which moment each picture is from."""

from dataclasses import dataclass

from tests.players.native import PLAYERS
from tests.players.studio import SEGMENTS
from tests.players.web import STRICT, pictures_seen, watch_pictures

BROWSERS = ("hlsjs", "shaka", "videojs")
FPS = 12
FRAMES = SEGMENTS * FPS
_PREROLL_FRAMES = 6  # decoded again when a player seeks its start


@dataclass(frozen=True)
class Viewing:
    """A browser decodes every picture, but shows only some when it plays at speed."""

    moments: list[int]  # of the pictures seen, counted in frames
    rungs: list[int]
    drift_s: float  # between the earliest picture and the latest, each against its moment
    decoded: int
    repeats: int = 0  # how many of those may be there twice
    holes: int = 0  # in a browser's buffer
    skipped: bool = False  # it sought past pictures that it held, as players do on a busy machine

    def faults(self, end=FRAMES, live=False):
        """What keeps it from being each frame up to `end` once, in order and on time."""
        first = self.moments[0] * live
        fewest, most = (end - first) * (not self.skipped), end - first // FPS * FPS + self.repeats
        checks = {
            "pictures are repeated or out of order": self.moments == sorted(set(self.moments)),
            f"pictures drift by {self.drift_s:.3f} s": self.drift_s < 0.5 / FPS,
            f"{self.decoded} frames for {end - first}": fewest <= self.decoded <= most,
            f"{self.holes} holes in the buffer": not self.holes,
        }
        return [fault for fault, fine in checks.items() if not fine]


def viewing_of(frames, originals, *counts):
    places = {one.md5: (at, rung) for rung, some in enumerate(originals) for at, one in enumerate(some)}
    assert frames, "no picture"
    assert [frame for frame in frames if frame.md5 not in places] == [], "pictures of no rung"
    moments, rungs, lap = [], [], 0
    for at, rung in (places[frame.md5] for frame in frames):
        lap += FRAMES * bool(moments and lap + at < moments[-1] - FRAMES // 2)  # it has begun again
        moments.append(lap + at)
        rungs.append(rung)
    # After a discontinuity the clock is the player's own affair.
    lates_s = [frame.time_s - at / FPS for frame, at in zip(frames, moments, strict=True) if at < FRAMES]
    return Viewing(moments, rungs, max(lates_s) - min(lates_s), *(counts or [len(frames)]))


async def viewing_in(playing, originals):
    """Waits for the end."""
    playback = await playing.until_ended(60)
    assert (playback.errors, playback.ended) == ([], True), playback.errors
    seeks_s, frames = await playing.page.evaluate("seeks"), await pictures_seen(playing)
    skipped = any(to_s > frames[0].time_s + 1 / FPS for to_s in seeks_s)
    counts = playback.total_frames, _PREROLL_FRAMES * len(seeks_s), len(playback.buffered) - 1, skipped
    return viewing_of(frames, originals, *counts)


async def view(browser, player, url, originals, speed=1, max_height=0):
    if player in PLAYERS:
        return viewing_of(await PLAYERS[player](url), originals)
    async with browser.load(player) as playing:
        await watch_pictures(playing)
        await playing.start(url, STRICT[player], speed, max_height)
        return await viewing_in(playing, originals)
