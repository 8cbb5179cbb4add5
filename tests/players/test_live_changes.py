"""Encoders that restart, and ladders that change, during a live stream."""

import aiohttp
import pytest

from steadycast.formats.dash.mpd import parse_mpd
from tests.players import channel as channels
from tests.players.channel import Channel, on_air
from tests.players.native import new_ffmpeg
from tests.players.stage import proxied
from tests.players.studio import SEGMENTS

pytestmark = pytest.mark.asyncio(loop_scope="module")

FIRST = 15  # a segment in the channel's window


class Changing(Channel):
    """Lists and serves only the rungs that are `on`."""

    def __init__(self, cuts, addressing, on=range(4)):
        super().__init__(cuts, addressing)
        self.turn_on(on)

    def turn_on(self, on):
        self.off = [f"v{at}" for at in range(4) if at not in on]

    def mpd(self):
        lines = super().mpd().splitlines()
        return "\n".join(line for line in lines if not any(f'id="{name}"' in line for name in self.off))

    async def handle(self, request):
        self.missing = {request.path} if request.path[1:3] in self.off else set()
        return await super().handle(request)


class Viewer:
    """Asks for the best Representation, and for its init once. If `stubborn`, it keeps its first URLs."""

    def __init__(self, http, url, stubborn=False):
        self.http, self.url, self.stubborn = http, url, stubborn
        self.rung = None
        self.files = {}  # by Representation
        self.named = []

    async def refresh(self):
        async with self.http.get(self.url) as response:
            body = await response.read()
        self.url = body.decode().partition("<Location>")[2].partition("<")[0]
        if not (self.stubborn and self.rung):
            self.rung = parse_mpd(body, self.url).sets[0].representations[-1]

    async def load(self, segments):
        rung = self.rung
        if rung.id not in self.files:
            async with self.http.get(rung.init.url) as response:
                self.files[rung.id] = await response.read()
        for segment in segments:
            name = segment * (1 if rung.segments.by_number else rung.segments.timeline.timescale)
            folder = rung.segments.locator(0).url.rpartition("/")[0]
            async with self.http.get(f"{folder}/{name}.m4s") as response:
                self.files[rung.id] += await response.read()
                self.named.append((segment, int(response.headers["Steadycast-Representation"][1])))

    async def frames(self, folder):
        frames = []
        for name, data in self.files.items():
            (path := folder / f"{name}.mp4").write_bytes(data)
            frames += await new_ffmpeg(str(path), before=["-copyts"])
        return [(round(12 * frame.time_s), frame.md5) for frame in frames]


def pictures(studio, ladder, named):
    frames = studio.frames(ladder)
    return [
        (12 * segment + at, frames[rung][12 * (segment % SEGMENTS) + at].md5)
        for segment, rung in named
        for at in range(12)
    ]


@pytest.mark.parametrize("says", ["no-cache", "nothing"])
@pytest.mark.parametrize("addressing", ["number", "time"])
async def test_after_a_restart_with_other_profiles_new_and_playing_viewers_get_every_picture(
    studio, tmp_path, monkeypatch, addressing, says
):
    if says == "nothing":
        monkeypatch.setattr(channels, "_HEADERS", {})
    live = Changing(studio.cut("h264"), addressing)
    async with on_air(live), proxied(live.url, lambda at: at) as stage, aiohttp.ClientSession() as http:
        playing, new = (Viewer(http, f"{stage.url}/live.mpd{query}") for query in ("", "?viewer=new"))
        await playing.refresh()
        await playing.load(range(FIRST, FIRST + 4))
        before = pictures(studio, "h264", playing.named)
        live.cuts, live.began_s = studio.cut("flat-top"), live.began_s + 2
        for viewer in (new, playing):
            await viewer.refresh()
        await new.load(range(FIRST, FIRST + 4))
        await playing.load(range(FIRST + 4, FIRST + 8))
    assert {rung for _, rung in new.named} == {0, 1, 2, 3}
    assert await new.frames(tmp_path) == pictures(studio, "flat-top", new.named)
    assert await playing.frames(tmp_path) == before + pictures(studio, "flat-top", playing.named[4:])
    assert stage.fallbacks == {}


@pytest.mark.parametrize(("addressing", "agent"), [("number", "Mozilla/5.0"), ("time", "Lavf/61")])
@pytest.mark.parametrize("gains", [True, False], ids=["gains", "loses"])
@pytest.mark.parametrize("rung", [0, 1, 3])
async def test_a_ladder_that_changes_costs_no_picture_and_no_rung(
    studio, tmp_path, rung, gains, addressing, agent
):
    # Rung 0 has the longest edit list, so the ladder's common one changes with it.
    fewer, stubborn = {0, 1, 2, 3} - {rung}, agent.startswith("Lavf")
    first, second = (fewer, {0, 1, 2, 3}) if gains else ({0, 1, 2, 3}, fewer)
    live = Changing(studio.cut("flat-top"), addressing, first)
    async with (
        on_air(live),
        proxied(live.url, lambda at: at) as stage,
        aiohttp.ClientSession(headers={"User-Agent": agent}) as http,
    ):
        viewer = Viewer(http, f"{stage.url}/live.mpd", stubborn)
        for start, on in ((FIRST, first), (FIRST + 4, second), (FIRST + 8, first)):
            live.turn_on(on)
            await viewer.refresh()
            await viewer.load(range(start, start + 4))
            ceiling = max(first) if stubborn else 3
            assert {sent for _, sent in viewer.named[-4:]} == {at for at in on if at <= ceiling}
    # If a rung comes with a longer edit than the init segment that is held, ffmpeg shows all video late.
    late = int(gains and rung == 0)
    frames = sorted((at - late, md5) for at, md5 in await viewer.frames(tmp_path))
    assert frames == pictures(studio, "flat-top", viewer.named)
    assert (len(stage.viewers), stage.fallbacks) == (1, {})
