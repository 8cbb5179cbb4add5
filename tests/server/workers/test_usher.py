"""A viewer is answered by one worker, wherever its requests land, and so is its group."""

import asyncio
import json

import pytest

from steadycast.control import Match
from tests.server.process.certificate_files import write_certificate
from tests.server.rig import until
from tests.server.workers.pair import paired


@pytest.fixture(params=["plain", "tls"])
async def pair(request, tmp_path):
    tls = {}
    if request.param == "tls":
        tls = dict(zip(("certificate", "key"), write_certificate(tmp_path, "own"), strict=True))
    async with paired(tls=tls) as made:
        yield made


def view_of(worker):
    [view] = worker.proxy.controller.viewers(0)
    return view


async def delivered(worker, count):
    await until(lambda: [one.segments for one in worker.proxy.controller.viewers(0)] == [count])


async def test_requests_that_land_elsewhere_are_answered_at_home_and_the_link_is_measured(pair):
    url, home = await pair.join(1), pair.workers[1]
    for number in range(1, 5):
        assert (await pair.fresh(0, url(number))).status == 200
        await delivered(home, number)
    assert pair.viewers() == [0, 1]
    assert view_of(home).rate_measured
    assert pair.moved("tunnel" if pair.scheme == "https" else "connection") == 4


async def test_a_resume_from_another_address_gets_the_rest_of_the_same_bytes(pair):
    url = await pair.join(0)
    for number in (1, 2, 3):
        whole = await pair.fresh(0, url(number))
    rest = await pair.fresh(1, url(3), {"Range": "bytes=1000-"}, source="127.9.9.9")
    assert (rest.status, rest.body) == (206, whole.body[1000:])


async def test_one_connection_carries_viewers_of_both_workers_with_their_reports(pair):
    urls = [await pair.join(0), await pair.join(1)]
    numbers = [0, 0]
    for at in (0, 1, 0, 0, 0, 1, 1, 1, 1, 0, 1):  # a run's later requests are repeats, and are not parsed
        numbers[at] += 1
        url, buffer_s = urls[at](numbers[at]), 10 + sum(numbers)
        in_headers = {"CMCD-Request": f"bl={1000 * buffer_s}"}
        reply = (
            await pair.get(0, url, in_headers)
            if buffer_s < 21
            else await pair.get(0, f"{url}?CMCD=bl%3D21000")
        )
        assert reply.status == 200
        assert view_of(pair.workers[at]).decision.buffer_s == pytest.approx(buffer_s, abs=0.1)
    assert pair.viewers() == [1, 1]
    assert pair.moved("tunnel") == (pair.scheme == "https")


async def test_a_viewer_moves_between_segments_with_its_history(pair):
    url, (old, new) = await pair.join(0), pair.workers
    for number in (1, 2, 3):
        last = await pair.get(0, url(number))
    await delivered(old, 3)
    await old.desk.bring_together([Match(view_of(old).id, 0, "host", 1, 0.9)])
    rest = await pair.get(0, url(3), {"Range": "bytes=1000-"})
    assert (rest.body, pair.viewers()) == (last.body[1000:], [1, 0])
    await pair.get(0, url(4))
    await delivered(new, 4)
    assert (await pair.fresh(0, url(5))).status == 200
    await delivered(new, 5)
    assert (pair.viewers(), list(pair.roster.viewers), pair.moved("viewer")) == ([0, 1], [0, 1], 1)


async def test_a_stand_in_gives_a_viewer_back_to_the_worker_that_returns():
    async with paired() as pair:
        url = await pair.join(1)
        pair.roster.serving[1] = 0
        await pair.get(0, url(1))
        await delivered(pair.workers[0], 1)
        pair.roster.serving[1] = 1
        await pair.workers[0].desk.review()
        await pair.fresh(1, url(2))
        await delivered(pair.workers[1], 2)
        assert pair.viewers() == [0, 1]


@pytest.mark.parametrize(("by", "count"), [("url", 8), ("address", 8), ("one", 1)])
async def test_a_given_group_is_whole_in_one_worker(by, count):
    async with paired(groups={"by": by}, trusted_proxies=["127.0.0.1/32"]) as pair:
        for group in range(8):
            for at in (0, 1):
                headers = {"X-Forwarded-For": f"10.0.{group}.{at + 1}"}
                url = await pair.join(
                    at, f"/manifest.mpd{f'?group=g{group}' * (by == 'url')}", headers=headers
                )
                await pair.fresh(at, url(1), headers)
        sizes = [[one.viewers for one in worker.proxy.controller.groups()] for worker in pair.workers]
        assert sizes[0] + sizes[1] == [16 // count] * count
        assert all(sizes) == (count > 1)
        assert len(pair.origin.asked("manifest.mpd")) <= 16 + 2  # none was fetched only to be passed on


async def test_viewers_on_loopback_are_spread_though_each_opens_two_connections():
    async with paired() as pair:
        for _ in range(12):
            url = await pair.join(0, port="shared_port")
            assert (await pair.fresh(0, url(1), port="shared_port")).status == 200
        assert sum(pair.viewers()) == 12
        assert min(pair.viewers()) >= 4


async def test_the_limit_on_viewers_is_for_both_together():
    async with paired(limits={"viewers": 3}) as pair:
        for at in (0, 1, 1):
            await pair.fresh(at, (await pair.join(at))(1))
        for at in (0, 1):
            reply = await pair.fresh(at, "/manifest.mpd")
            assert reply.headers["Steadycast-Treatment"] == "pass;cause=viewer_limit"


async def test_the_limit_on_titles_counts_each_once():
    async with paired(limits={"titles": 1}) as pair:
        await pair.join(0, "/a/manifest.mpd")
        await pair.workers[1].desk.pulse((await pair.workers[0].desk.pulse(None, False)).titles, False)
        causes = [
            (await pair.fresh(1, f"/{one}/manifest.mpd")).headers["Steadycast-Treatment"] for one in "ba"
        ]
        assert causes == ["pass;cause=title_limit", "switch;cause=aligned"]


async def test_pipelined_requests_are_all_answered_where_they_landed():
    async with paired() as pair:
        url = await pair.join(1)
        reader, writer = await asyncio.open_connection("127.0.0.1", pair.workers[0].port)
        heads = (f"GET /{url(n).split('/', 3)[3]} HTTP/1.1\r\nHost: x\r\n" for n in (1, 2))
        writer.write(("\r\n".join(heads) + "Connection: close\r\n\r\n").encode())
        assert (await reader.read()).count(b"HTTP/1.1 200 OK\r\n") == 2
        writer.close()


async def test_a_request_that_is_passed_on_is_logged_once(tmp_path):
    async with paired(access_log={"path": tmp_path / "log", "format": "json"}) as pair:
        await pair.fresh(0, (await pair.join(1))(1))
    assert [json.loads(line)["status"] for line in (tmp_path / "log").read_text().splitlines()] == [200, 200]
