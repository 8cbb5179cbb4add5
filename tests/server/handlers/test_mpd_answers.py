import html
import re

import pytest

from tests.server.rig import origin_server, rigged

PROTECTION = b'<ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011" value="cenc"/>'
LIVE = b'type="dynamic" availabilityStartTime="2020-01-01T00:00:00Z" minimumUpdatePeriod="PT2S"'


@pytest.mark.parametrize("query", ["", "?sig=1"])
@pytest.mark.parametrize("began", ["hint", "switch"])
async def test_a_live_encrypted_viewer_keeps_its_treatment_across_an_upgrade(began, query):
    """The setting stands in for the release that hinted all encrypted video, under the same tickets."""
    async with origin_server() as origin:
        mpd = origin.files["manifest.mpd"].replace(b'type="static"', LIVE)
        origin.files["manifest.mpd"] = re.sub(b"<AdaptationSet[^>]*>", rb"\g<0>" + PROTECTION, mpd)
        async with rigged(origin=origin, steer={"encrypted": began}) as rig:
            reply = await rig.get("/manifest.mpd" + query)
            location = html.unescape(re.search("<Location>([^<]*)<", reply.text)[1])
            location = location.removeprefix(rig.server.url)
        async with rigged(origin=origin) as rig:
            replies = [reply, await rig.get(location), await rig.get(location)]
        assert [one.headers["Steadycast-Treatment"].partition(";")[0] for one in replies] == [began] * 3
        assert {request.query_string for request in origin.asked("manifest.mpd")} == {query[1:]}


async def test_a_live_title_holds_no_more_as_its_window_moves_on():
    async with rigged() as rig:
        mpd = rig.origin.files["manifest.mpd"].replace(b'type="static"', LIVE)
        rig.origin.headers["Cache-Control"] = "no-store"
        rig.origin.files |= {f"seg-0-{at}.m4s": rig.origin.files["seg-0-1.m4s"] for at in range(100, 400)}
        rig.force(lambda: 0)
        for first in range(100, 400, 30):
            rig.origin.files["manifest.mpd"] = mpd.replace(b'startNumber="1"', b'startNumber="%d"' % first)
            url = await rig.join()
            assert {(await rig.get(url(number))).rung for number in range(first, first + 30)} == {0}
        (title,) = rig.proxy.library.titles.values()
        assert 100 < sum(title.curves.segments_by_source().values()) < 200
