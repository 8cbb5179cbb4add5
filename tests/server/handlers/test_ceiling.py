"""Whichever Representation a player asks for is the most that it is sent."""

import asyncio
import re

import pytest

from steadycast.formats.dash.mpd import parse_mpd
from tests.server.rig import rigged

BEHIND = {"X-Forwarded-For": "203.0.113.9"}


async def offered(rig, target="/manifest.mpd", headers=None):
    return parse_mpd((await rig.get(target, headers)).body, str(rig.url(target))).sets[0].representations


async def rung_sent(rig, rung, segment, headers=None):
    return (await rig.get(rung.segments.locator(segment).url, headers)).rung


def best_allowed(rig):
    choose = rig.proxy.controller.choose
    rig.proxy.controller.choose = lambda *given: choose(*given)._replace(rung=given[-1][-1], hold_s=0.0)


@pytest.mark.parametrize(
    ("steer", "agent", "kept", "flat"),
    [
        ({}, "Mozilla/5.0", "012", True),
        ({}, "Lavf/61.7.100", "2", False),
        ({}, "libmpv", "2", False),
        ({}, "GStreamer souphttpsrc 1.22.0", "2", False),
        ({"single_for": ""}, "libmpv", "012", True),
        ({"ladder": "declared"}, "Mozilla/5.0", "012", False),
        ({"ladder": "single"}, "Mozilla/5.0", "2", False),
    ],
)
async def test_the_ladder_is_shown_flat_but_to_players_that_would_open_all_of_it(steer, agent, kept, flat):
    async with rigged(steer=steer) as rig:
        shown = await offered(rig, headers={"User-Agent": agent})
        true = parse_mpd(rig.origin.files["manifest.mpd"], "http://origin/").sets[0].representations
    rates = [true[0].bandwidth_bps + int(at) if flat else true[int(at)].bandwidth_bps for at in kept]
    assert [(one.id, one.bandwidth_bps) for one in shown] == list(zip(kept, rates, strict=True))


async def test_each_request_is_its_own_ceiling(rig):
    best_allowed(rig)
    shown, ceilings = await offered(rig), [2, 0, 1, 2, 1]
    assert [await rung_sent(rig, shown[at], segment) for segment, at in enumerate(ceilings)] == ceilings


async def test_a_player_that_gives_up_a_download_for_a_lower_rung_gets_no_more_than_either(rig):
    shown = await offered(rig)
    rig.force(lambda: 0)
    assert await rung_sent(rig, shown[2], 3) == 0
    best_allowed(rig)
    assert await rung_sent(rig, shown[1], 3) == 0
    assert [await rung_sent(rig, shown[at], 4) for at in (2, 1)] == [2, 1]


async def test_segments_that_are_replaced_after_a_step_up_are_chosen_afresh(rig):
    best_allowed(rig)
    shown = await offered(rig)
    assert [await rung_sent(rig, shown[at], segment) for at in (0, 2) for segment in (0, 1)] == [0, 0, 2, 2]


@pytest.mark.parametrize(("said", "top"), [("on", 1), ("On; more", 1), ("off", 2)])
async def test_save_data_lowers_the_ceiling_from_the_start_or_in_the_middle(said, top):
    async with rigged() as rig:
        height = (await offered(rig))[1].height
    async with rigged(steer={"save_data_height": height}) as rig:
        best_allowed(rig)
        assert (await offered(rig, headers={"Save-Data": said}))[-1].id == str(top)
        assert await rung_sent(rig, (await offered(rig))[2], 0, {"Save-Data": said}) == top
        assert len(await offered(rig, "/manifest.mpd?steer=observe", {"Save-Data": said})) == 3


async def test_a_file_that_the_mpd_lacks_is_taken_for_the_rung_that_it_is_named_like(rig):
    rig.origin.files["seg-1-extra.m4s"] = rig.origin.files["seg-1-1.m4s"]
    url = (await offered(rig))[1].segments.locator(0).url
    assert (await rig.get(url.replace("-1.m4s", "-extra.m4s"))).rung == 1


@pytest.mark.parametrize(
    ("said", "most_s"), [("max-age=50", 50), ("no-cache", 0), ("private, max-age=50", 0)]
)
async def test_a_player_may_keep_an_init_segment_no_longer_than_the_origin_allows(rig, said, most_s):
    rig.origin.headers = {"Cache-Control": said}
    keeping = (await rig.get((await offered(rig))[1].init.url)).headers["Cache-Control"]
    if most_s:
        assert 0 < int(re.fullmatch(r"private, max-age=(\d+)", keeping)[1]) <= most_s
    else:
        assert keeping == "no-store"


async def test_a_silent_player_behind_another_proxy_does_not_stay_at_the_initial_rate():
    async with rigged(trusted_proxies=["127.0.0.0/8"], control={"initial_bps": 1e5}) as rig:
        top = (await offered(rig, headers=BEHIND))[-1]
        sent = [await rung_sent(rig, top, segment, BEHIND) for segment in range(12)]
        (view,) = rig.proxy.controller.viewers(asyncio.get_running_loop().time())
    assert (sent[0], view.throughput_bps > 3e5, sent[-1] > 0) == (0, True, True)


@pytest.mark.parametrize(("report", "hinted"), [({}, False), ({"CMCD-Request": "mtp=900"}, True)])
async def test_behind_another_proxy_only_a_player_that_reports_its_throughput_is_hinted(report, hinted):
    async with rigged(trusted_proxies=["127.0.0.0/8"]) as rig:
        top = (await offered(rig, "/manifest.mpd?steer=hint", BEHIND))[-1]
        reply = await rig.get(top.segments.locator(0).url, BEHIND | report)
    assert ("CMSD-Dynamic" in reply.headers) == hinted
