import re

from steadycast.server.viewers.pacing import Pacer
from tests.server.rig import rigged


async def test_a_player_that_pacing_cannot_move_is_counted_and_logged_once(rig, caplog):
    rig.force(lambda: 0, sure_buffer_s=2.01)
    mpd = (await rig.get("/manifest.mpd?steer=hint")).text
    url = re.search(r"<BaseURL[^>]*>([^<]*/h[0-9a-f]{32}/[^<]*)<", mpd)[1] + "seg-2-1.m4s"
    for _ in range(30):
        assert (await rig.get(url)).body == rig.origin.files["seg-2-1.m4s"]
    assert +rig.tally.fallbacks == {"hint_ignored": 1}
    assert caplog.text.count("heeds neither CMSD nor pacing") == 1


async def test_with_holds_off_a_player_that_ignores_hints_is_still_paced(monkeypatch):
    paces, pace_bps = [], Pacer.pace_bps
    monkeypatch.setattr(Pacer, "pace_bps", lambda *given: paces.append(pace_bps(*given)) or 0.0)
    async with rigged(control={"max_hold_s": 0}) as rig:
        rig.force(lambda: 0, sure_buffer_s=20.0)
        base = re.search(r">([^<]*/h[0-9a-f]{32}/[^<]*)<", (await rig.get("/manifest.mpd?steer=hint")).text)[
            1
        ]
        for number in range(1, 6):
            await rig.get(f"{base}seg-2-{number}.m4s")
    assert paces[0] == 0 < paces[-1]
