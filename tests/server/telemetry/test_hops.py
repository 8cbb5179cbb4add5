import time

import pytest
from multidict import CIMultiDict, CIMultiDictProxy

from steadycast.formats.showing import Offer
from steadycast.formats.treatment import Treatment
from steadycast.server.http.headers import Asker
from steadycast.server.origin.allowed import Place
from steadycast.server.telemetry.hops import HopWatch
from steadycast.server.viewers.sessions import Sessions
from steadycast.server.viewers.tickets import Ticket, Wishes
from tests.server.rig import rigged
from tests.server.telemetry.admin.crowd import admin


def watched(addresses, kinds, forwards=False, expected=False):
    watch = HopWatch(sessions := Sessions(1000, 60))
    for number, address in enumerate(addresses):
        ticket = Ticket.issue(Place(0, "/a.mpd"), Treatment.SWITCH, Wishes(), Offer.FLAT)
        sessions.open(str(number), ticket, address, "default", 0.0)
    watch.look(0.0, expected)
    for number, address in enumerate(addresses):
        headers = CIMultiDict({"User-Agent": f"player/{number % kinds}"})
        headers.update({"X-Forwarded-For": f"192.0.2.{number}"} if forwards else {})
        if address == watch.suspect:
            watch.saw(Asker(CIMultiDictProxy(headers), address))
    watch.look(5.0, expected)
    return watch


@pytest.mark.parametrize(
    ("addresses", "options", "found"),
    [
        pytest.param(["172.17.0.1"] * 10, {"kinds": 3}, True, id="docker"),
        pytest.param(["172.17.0.1"] * 50 + ["10.0.0.9"], {"kinds": 1}, True, id="one app, and a monitor"),
        pytest.param(["127.0.0.1"] * 2, {"kinds": 1, "forwards": True}, True, id="untrusted balancer"),
        pytest.param(["127.0.0.1"] * 30, {"kinds": 9}, True, id="tunnel"),
        pytest.param(["172.17.0.1"] * 50, {"kinds": 9, "expected": True}, False, id="links are reported"),
        pytest.param(["127.0.0.1"] * 400, {"kinds": 4}, False, id="demo or load test"),
        pytest.param(["127.0.0.1"] * 6, {"kinds": 6}, False, id="one person tries every player"),
        pytest.param(["192.168.1.5"] * 12, {"kinds": 1}, False, id="tabs on a laptop"),
        pytest.param([f"10.0.0.{n % 3}" for n in range(90)], {"kinds": 9}, False, id="a private network"),
        pytest.param(["100.128.0.1"] * 90, {"kinds": 9}, False, id="an office behind a public address"),
        pytest.param([], {"kinds": 1}, False, id="nobody"),
    ],
)
def test_a_hop_is_told_from_a_trial(addresses, options, found):
    assert bool(watched(addresses, **options).found) is found


def test_it_is_logged_once_and_ends_with_the_viewers(caplog):
    watch = watched(["172.17.0.1"] * 10, kinds=3)
    watch.look(10.0, False)
    watch.look(100.0, False)
    assert (watch.found, caplog.text.count("through 172.17.0.1")) == (None, 1)


async def test_the_api_names_a_balancer_unless_it_is_trusted():
    for trusted, expected in (([], "127.0.0.1"), (["127.0.0.1/32"], None)):
        async with rigged(trusted_proxies=trusted) as rig:
            for number in range(4):
                headers = {"X-Forwarded-For": f"192.0.2.{number}"}
                await rig.get((await rig.join(headers=headers))(1), headers)
                rig.proxy.hops.look(time.monotonic(), expected=False)
            hop = (await (await rig.client.get(admin(rig, "/api/status"))).json())["hop"]
            assert (hop and hop["address"]) == expected
