"""What a server's own TCP sees across the packet path."""

import asyncio
import contextlib
import json
import socket
import struct
import subprocess
import time

import pytest

from steadycast.errors import SteadycastError
from steadycast.testbed import packet_path
from steadycast.testbed.network import Access, Conditions, Network
from steadycast.testbed.site import address_of, iproute
from tests.live.links import tun_path

STEADY = [(60, 2e6)]


@contextlib.asynccontextmanager
async def connection(path, viewer):
    loop = asyncio.get_running_loop()
    with path.servers.listen() as listener, path.players.new_socket() as client:
        await loop.sock_connect(client, (path.network.door(0, viewer), address_of(listener).port))
        with (await loop.sock_accept(listener))[0] as server:
            yield server, client


async def download_bps(path, viewer, duration_s=2.0, skip_s=0.5):
    loop, size = asyncio.get_running_loop(), 0
    async with connection(path, viewer) as (server, client):
        sending = asyncio.create_task(loop.sock_sendall(server, bytes(4_000_000)))
        start_s = time.monotonic()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(skip_s + duration_s):
                while data := await loop.sock_recv(client, 1 << 20):
                    size += len(data) * (time.monotonic() - start_s > skip_s)
        sending.cancel()
        await asyncio.gather(sending, return_exceptions=True)
    return 8 * size / duration_s


async def test_links_follow_their_traces_and_sharers_divide_theirs():
    falling = [(0.2, 8e6), (60, 1e6)]
    viewers = [Access(STEADY, 0.02, 0), Access(STEADY, 0.02, 0), Access(falling, 0.02, 1)]
    async with tun_path(Network(viewers, Conditions(queue_s=1))) as path:
        path.start()
        first, second, alone = await asyncio.gather(*(download_bps(path, at) for at in range(3)))
    assert first + second == pytest.approx(2e6, rel=0.25)
    assert min(first, second) > 0.1e6
    assert alone == pytest.approx(1e6, rel=0.35)


@pytest.mark.parametrize("congestion", ["cubic", "bbr"])
async def test_the_servers_tcp_has_each_viewers_round_trip_and_address_and_the_congestion_control(congestion):
    network = Network([Access(STEADY, 0.03), Access(STEADY, 0.12)], Conditions(congestion=congestion))
    async with tun_path(network) as path:
        for viewer, access in enumerate(network.viewers):
            async with connection(path, viewer) as (server, client):
                for _ in range(3):
                    server.send(b"x")
                    await asyncio.get_running_loop().sock_recv(client, 1)
                    await asyncio.sleep(access.rtt_s / 2)
                info = server.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 152)
                name = server.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16)
                assert struct.unpack_from("I", info, 148)[0] / 1e6 == pytest.approx(access.rtt_s, abs=0.01)
                assert name.rstrip(b"\0").decode() == congestion
                assert server.getpeername()[0] == network.address(0, viewer)


async def test_loss_is_at_its_rate_and_the_same_for_a_seed():
    async def survivors(seed):
        network = Network([Access([(60, 1e8)], 0.002)], Conditions(loss=0.2), seed=seed)
        async with tun_path(network) as path:
            near, far = (
                site.run(lambda: socket.socket(type=socket.SOCK_DGRAM))
                for site in (path.servers, path.players)
            )
            with near, far:
                far.bind((network.address(0, 0), 0))
                for number in range(200):
                    near.sendto(bytes([number]), far.getsockname())
                far.settimeout(0.3)
                seen = []
                with contextlib.suppress(TimeoutError):
                    while True:
                        seen += far.recv(1)
            assert path.finish().lost == 200 - len(seen)
        return seen

    seen = await survivors("a")
    assert 140 < len(seen) < 180
    assert seen == await survivors("a") != await survivors("b")


async def test_bulk_downloads_fill_the_link_and_its_queue():
    async with tun_path(Network([Access([(60, 6e6)], 0.01)], Conditions(bulk=2, queue_s=0.01))) as path:
        path.start()
        await asyncio.sleep(1)
        report = path.finish()
    assert report.packets > 400
    assert report.dropped > 0


async def test_every_route_leads_to_a_host_of_the_paths_own():
    def listed(site, kind):
        return json.loads(site.run(lambda: subprocess.check_output([iproute("ip"), "-json", kind])))

    network = Network([Access(STEADY, 0.02)])
    async with tun_path(network) as path:
        for site, peer in ((path.servers, network.address(0, 0)), (path.players, network.door(0, 0))):
            assert [route["dst"] for route in listed(site, "route")] == [peer]
            assert {one["ifname"] for one in listed(site, "link") if "UP" in one["flags"]} == {"lo", "wire"}


async def test_a_path_stops_by_itself_and_says_so():
    async with tun_path(Network([Access(STEADY, 0.02)]), limit_s=0.1) as path:
        await asyncio.sleep(0.6)
        with pytest.raises(SteadycastError, match="stopped before the end"):
            path.finish()


async def test_a_path_waits_while_every_core_has_one(monkeypatch):
    monkeypatch.setattr(packet_path, "cores", lambda: 1)
    monkeypatch.setattr(packet_path, "_CLAIM", f"{packet_path._CLAIM}-test-{time.time_ns()}")
    network, waiting = Network([Access(STEADY, 0.02)]), asyncio.Event()

    async def second():
        async with tun_path(network, waiting=waiting.set):
            pass

    async with tun_path(network):
        task = asyncio.create_task(second())
        await asyncio.wait_for(waiting.wait(), 10)
        await asyncio.sleep(0.3)
        assert not task.done()
    await asyncio.wait_for(task, 10)
