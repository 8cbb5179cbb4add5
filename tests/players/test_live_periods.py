"""Live streams of several periods, which video.js joins only under one base URL."""

import re

import pytest

from tests.players.channel import WithBreaks, on_air
from tests.players.stage import proxied

pytestmark = pytest.mark.asyncio(loop_scope="module")

BROWSER = {"User-Agent": "Mozilla/5.0"}


async def form(stage, target, **headers):
    """The roles in its BaseURLs, and where it is to be refreshed."""
    text = (await stage.get(target, **headers)).body.decode()
    location = re.search(r"<Location>http://[^/]+(.*)</Location>", text)[1].replace("&amp;", "&")
    return re.findall(r"<BaseURL>[^<]*/_steadycast/[^/]+/(.)", text), location


async def test_a_browser_keeps_its_form_on_a_proxy_that_never_saw_it(studio):
    async with on_air(WithBreaks(studio.cut("h264"), starts=[20])) as live:
        async with proxied(live.url) as stage:
            kept, location = await form(stage, "/live.mpd?a=1", **BROWSER)
            _, unmarked = await form(stage, "/live.mpd?a=1")  # as the release gave to browsers too
        async with proxied(live.url) as stage:
            assert await form(stage, location, **BROWSER) == (kept, location)
            assert await form(stage, unmarked, **BROWSER) == (["p", "s", "s"], unmarked)
    assert kept == ["p"]
    assert {query for query in live.queries if query} == {"a=1"}


async def test_a_set_with_its_own_failover_is_passed_for_browsers_only(studio):
    live = WithBreaks(studio.cut("h264"), starts=[])
    whole, bases = live.mpd, "<BaseURL>./</BaseURL><BaseURL>mirror/</BaseURL>"
    live.mpd = lambda: whole().replace("<Representation ", bases + "<Representation ", 1)
    async with on_air(live), proxied(live.url) as stage:
        assert await stage.treatment("/live.mpd", **BROWSER) == "pass;cause=own_failover"
        assert await stage.treatment("/live.mpd") == "switch;cause=aligned"
