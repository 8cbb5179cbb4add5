import re


async def test_a_player_that_pacing_cannot_move_is_counted_and_logged_once(rig, caplog):
    rig.force(lambda: 0, sure_buffer_s=2.01)
    mpd = (await rig.get("/manifest.mpd?steer=hint")).text
    url = re.search(r"<BaseURL[^>]*>([^<]*/h[0-9a-f]{32}/[^<]*)<", mpd)[1] + "seg-2-1.m4s"
    for _ in range(30):
        assert (await rig.get(url)).body == rig.origin.files["seg-2-1.m4s"]
    assert +rig.tally.fallbacks == {"hint_ignored": 1}
    assert caplog.text.count("heeds neither CMSD nor pacing") == 1
