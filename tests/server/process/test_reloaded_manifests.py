from tests.server.rig import settings_for


async def test_a_manifest_that_was_rewritten_before_a_reload_follows_the_new_settings(rig):
    await rig.join()
    await rig.server.reconfigure(settings_for(rig.origin.url))
    url = (await rig.join())(1)
    assert url.startswith(rig.server.url) and (await rig.get(url)).status == 200

    changed = settings_for(rig.origin.url, fallback_url="http://spare.invalid", steer={"ask_for_cmcd": True})
    await rig.server.reconfigure(changed)
    mpd = (await rig.get("/manifest.mpd")).text
    assert "http://spare.invalid/" in mpd and "CMCDParameters" in mpd
