"""The shipped HAProxy configuration, unchanged, in front of three instances."""

import asyncio
import contextlib
import re
from dataclasses import dataclass
from urllib.parse import quote_plus, urljoin

import aiohttp
import pytest

from steadycast.address import Address
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row
from steadycast.testbed.browser import open_browser
from steadycast.testbed.filler import Filler, make_tiny_clip
from steadycast.testbed.looping import Programme
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.proxy_process import run_proxy
from tests import needs
from tests.deploy.programs import listening, reserved_port
from tests.server.rig import origin_server

SEGMENTS = 20
# Short buffers, so that a player has most of the title still to fetch when its instance dies.
PLAYERS = {
    "dashjs": {"streaming": {"buffer": {"bufferTimeDefault": 4, "bufferTimeAtTopQuality": 4}}},
    "shaka": {"streaming": {"bufferingGoal": 4}},
}


def title():
    rows = tuple(Row(Rung(str(k), k * 1e5, 64, 36), (k * 1e5 / 8,), (30.0 * k,)) for k in (1, 2, 3))
    ladder = Ladder(rows, (1.0,))
    return Programme(Filler(ladder, make_tiny_clip()), ladder, SEGMENTS)


def haproxy_command():
    return [needs.program("haproxy"), "-db", "-n", "200", "-f", needs.ROOT / "deploy/haproxy/haproxy.cfg"]


@dataclass
class Fleet:
    url: str
    instances: dict  # by public URL

    async def get(self, url, source="127.0.0.1", **headers):
        connector = aiohttp.TCPConnector(local_addr=(source, 0))
        async with aiohttp.request("GET", url, headers=headers, connector=connector) as response, connector:
            assert response.status == 200
            return await response.read()

    async def join(self, query="", source="127.0.0.1", **headers):
        """The instance that a new viewer is sent to, and the URL of its first segment at the fallback."""
        mpd = (await self.get(f"{self.url}/show/manifest.mpd?{query}", source, **headers)).decode()
        direct, fallback, last = re.findall(r"<BaseURL[^>]*>([^<]*/s[0-9a-f]{32}/[^<]*)<", mpd)
        assert fallback.startswith(self.url)
        assert last == direct  # the one that ffmpeg takes
        return direct.partition("/_steadycast")[0], fallback + "seg-2-1.m4s"

    async def homes(self):
        """The running instances that each group has viewers on."""
        homes = {}
        for url, instance in self.instances.items():
            if instance.process.poll() is None:
                for viewer in (await instance.api("/api/viewers?limit=1000"))["viewers"]:
                    homes.setdefault(viewer["group"], set()).add(url)
        return homes

    def kill(self, url):
        self.instances[url].process.kill()
        self.instances[url].process.wait()


@contextlib.asynccontextmanager
async def fleet_of_three(groups_by):
    command = haproxy_command()
    async with contextlib.AsyncExitStack() as stack:
        origin = await stack.enter_async_context(serve_origin(made={"show": title()}))
        port, *ports = (stack.enter_context(reserved_port()) for _ in range(4))
        settings = {
            "groups.by": groups_by,
            "fallback_url": f"http://127.0.0.1:{port}",
            "trusted_proxies": ["127.0.0.1/32"],
            "control.idle_s": 3600,
            "measure.enabled": False,
            "measure.store_mb": 0,
        }
        addresses = [Address("127.0.0.1", one) for one in ports]
        starting = (
            run_proxy(origin.url, {**settings, "public_url": one.url}, listen=one) for one in addresses
        )
        instances = await asyncio.gather(*map(stack.enter_async_context, starting))
        variables = {"GROUPS_BY": groups_by, "BALANCER_BIND": f"127.0.0.1:{port}"}
        for number, instance in enumerate(instances, 1):
            variables[f"INSTANCE_{number}"] = str(instance.address)
            variables[f"ADMIN_PORT_{number}"] = str(instance.admin.port)
        await stack.enter_async_context(listening(command, port, variables))
        yield Fleet(settings["fallback_url"], {instance.url: instance for instance in instances})


@pytest.mark.parametrize("groups_by", ["url", "address"])
async def test_a_group_stays_on_one_instance_and_moves_as_one(groups_by):
    if groups_by == "url":
        names = [*(f"cell {at}/é" for at in range(23)), "default"]
        viewers = {name: [(f"group={quote_plus(name)}", f"127.0.{k}.9") for k in (1, 2, 3)] for name in names}
        viewers["default"] += [("", "127.0.4.9"), ("group=", "127.0.5.9")]
    else:
        viewers = {f"127.0.{at}.0/24": [("", f"127.0.{at}.{k}") for k in (1, 77, 200)] for at in range(1, 25)}
    async with fleet_of_three(groups_by) as fleet:
        owners, fallbacks = {}, []
        for group, arrivals in viewers.items():
            for at, (query, source) in enumerate(arrivals):
                owner, fallback = await fleet.join(query, source, **{"X-Forwarded-For": f"192.0.{at}.1"})
                assert owners.setdefault(group, owner) == owner, group
                fallbacks.append((fallback, source))
        assert set(owners.values()) == set(fleet.instances)
        for fallback, source in fallbacks:
            await fleet.get(fallback, source)
        assert await fleet.homes() == {group: {owner} for group, owner in owners.items()}

        fleet.kill(dead := owners[next(iter(owners))])
        moved = [group for group, owner in owners.items() if owner == dead]
        for fallback, source in fallbacks:
            await fleet.get(fallback, source)
        now = {group: (await fleet.join(*arrivals[0]))[0] for group, arrivals in viewers.items()}
        assert await fleet.homes() == {group: {owner} for group, owner in now.items()}
        assert [group for group in owners if now[group] != owners[group]] == moved


async def test_an_hls_viewer_is_sent_to_the_instance_of_its_groups_dash_viewers():
    async with fleet_of_three("url") as fleet:
        owners = {}
        for group in map(str, range(8)):
            owners[group], _ = await fleet.join(f"group={group}")
            playlist = (await fleet.get(f"{fleet.url}/show/master.m3u8?group={group}")).decode()
            variants = [line for line in playlist.split() if not line.startswith("#")]
            assert {url.partition("/_steadycast")[0] for url in variants} == {owners[group]}
            # As if the instance had no public_url, and everything came through the balancer.
            balanced = variants[-1].replace(owners[group], fleet.url)
            segment = re.search(r"^[^#]\S+", (await fleet.get(balanced)).decode(), re.MULTILINE)[0]
            await fleet.get(urljoin(balanced, segment).replace(owners[group], fleet.url))
        assert len(set(owners.values())) > 1
        assert await fleet.homes() == {group: {owner} for group, owner in owners.items()}


@pytest.mark.parametrize(("host", "node"), [("127.0.0.1", "127.0.0.1"), ("[::1]", '"[::1]"')])
async def test_nothing_that_a_player_says_of_its_own_address_goes_on(host, node):
    claims = (
        "Forwarded X-Forwarded-For X-Forwarded-Host X-Forwarded-Proto X-Forwarded-Port X_Forwarded_For "
        "X-Real-IP True-Client-IP X-Client-IP CF-Connecting-IP Fastly-Client-IP X-Azure-ClientIP "
        "X-Azure-SocketIP X-Scheme X-Original-Forwarded-For X-Envoy-External-Address "
        "CloudFront-Forwarded-Proto "
    )
    headers = {**dict.fromkeys(claims.split(), "claimed"), "Connection": "X-Forwarded-For", "X-Token": "kept"}
    async with origin_server() as instance:
        instance.files["healthz"] = b"ok"
        address = instance.url.removeprefix("http://")
        variables = {f"INSTANCE_{n}": address for n in "123"}
        variables |= {f"ADMIN_PORT_{n}": address.partition(":")[2] for n in "123"}
        with reserved_port() as port:
            variables["BALANCER_BIND"] = f"127.0.0.1:{port},[::1]:{port}"
            async with (
                listening(haproxy_command(), port, variables),
                aiohttp.request("GET", f"http://{host}:{port}/manifest.mpd", headers=headers) as response,
            ):
                assert response.status == 200
    (seen,) = (request.headers for request in instance.requests if request.path == "/manifest.mpd")
    assert [name for name, value in seen.items() if value in ("claimed", "X-Forwarded-For")] == []
    assert seen.getall("Forwarded") == [f"for={node};proto=http"]
    assert (seen["X-Forwarded-For"], seen["X-Token"]) == (host.strip("[]"), "kept")


async def test_real_players_play_on_when_their_instance_is_killed():
    needs.program("chromium")
    async with (
        fleet_of_three("url") as fleet,
        open_browser() as browser,
        contextlib.AsyncExitStack() as stack,
    ):
        players = [await stack.enter_async_context(browser.load(name)) for name in PLAYERS]
        for player in players:
            await player.start(f"{fleet.url}/show/manifest.mpd?group=hall", PLAYERS[player.name], speed=0)
        for player in players:
            before = await player.until(lambda playback: playback.buffer_s > 1)
            assert before.buffered[-1][1] < SEGMENTS / 2
        (owner,) = (await fleet.homes())["hall"]
        fleet.kill(owner)
        for player in players:
            await player.page.evaluate("document.querySelector('video').playbackRate = 2")
        for player in players:
            await player.page.wait_for_function("probe.report().ended", polling=100, timeout=180_000)
            playback = await player.playback()
            # dash.js tells the page that it has given up on a URL, and then goes on to the next.
            assert [error for error in playback.errors if not error.startswith(f"dash.js 27: {owner}")] == []
            assert playback.buffered[-1] == pytest.approx((playback.buffered[0][0], SEGMENTS), abs=0.1)
            assert any(download.url.startswith(owner) for download in playback.downloads)
        (heir,) = (await fleet.homes())["hall"]
        heirs = (await fleet.instances[heir].api("/api/viewers"))["viewers"]
        assert [(one["mode"], one["segments"] >= SEGMENTS / 2) for one in heirs] == [("steered", True)] * 2
