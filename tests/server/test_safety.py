"""One viewer's secrets stay that viewer's, and the proxy contacts only its origins."""

import asyncio
import re
import ssl
import subprocess

import aiohttp
import pytest
from aiohttp import web

from steadycast.formats.caps import Caps
from steadycast.formats.treatment import Treatment
from steadycast.server.origin.allowed import Place
from steadycast.server.viewers.tickets import Ticket
from tests import needs
from tests.server.rig import client_session, origin_server, rigged, segment_urls


@pytest.mark.parametrize("header", ["Cookie", "Authorization", "X-Api-Key"])
@pytest.mark.parametrize("cache_control", ["", "max-age=60"])
async def test_an_answer_to_credentials_reaches_nobody_else(rig, header, cache_control):
    async def personal(request):
        await asyncio.sleep(0.05)
        return web.Response(
            text=request.headers.get(header, "anyone"), headers={"Cache-Control": cache_control}
        )

    rig.origin.scripts["a.m4s"] = personal
    for _ in range(2):
        askers = [{header: "a=alice"}, {header: "a=bob"}, {}]
        replies = await asyncio.gather(*(rig.get("/a.m4s", headers) for headers in askers))
        assert [reply.text for reply in replies] == ["a=alice", "a=bob", "anyone"]


async def test_what_the_origin_calls_public_is_shared_despite_cookies(rig):
    rig.origin.headers = {"Cache-Control": "public, max-age=60"}
    for name in ("alice", "bob"):
        await rig.get("/seg-0-1.m4s", {"Cookie": f"a={name}"})
    assert len(rig.origin.requests) == 1


async def test_a_cookie_that_the_origin_sets_goes_to_its_viewer_alone(rig):
    async def welcome(request):
        await asyncio.sleep(0.05)
        cookie = f"id={request.headers['User-Agent']}; Domain=origin.invalid; path=/videos; HttpOnly"
        return web.Response(body=rig.origin.files["manifest.mpd"], headers={"Set-Cookie": cookie})

    rig.origin.scripts["manifest.mpd"] = welcome
    replies = await asyncio.gather(*(rig.get("/manifest.mpd", {"User-Agent": name}) for name in "ab"))
    assert [reply.headers.getall("Set-Cookie") for reply in replies] == [
        ["id=a; HttpOnly; Path=/", "id~steadycast~L3ZpZGVvcw=a; HttpOnly; Path=/"],
        ["id=b; HttpOnly; Path=/", "id~steadycast~L3ZpZGVvcw=b; HttpOnly; Path=/"],
    ]
    await rig.get(segment_urls(replies[0].text)(1))
    assert not any("Cookie" in request.headers for request in rig.origin.requests)


async def test_a_private_title_is_switched_with_each_viewers_own_credentials(rig):
    async def guarded(request):
        allowed = request.headers.get("Authorization") == "Bearer alice"
        return rig.origin.plain(request) if allowed else web.Response(status=401)

    rig.origin.scripts["*"] = guarded
    alice = {"Authorization": "Bearer alice"}
    url = await rig.join(headers=alice)
    assert "Steadycast-Representation" in (await rig.get(url(1), alice)).headers
    for target in ("/manifest.mpd", url(0), url(1), url(2), "/seg-2-1.m4s"):
        for headers in ({}, {"Authorization": "Bearer mallory"}):
            assert (await rig.get(target, headers)).status == 401
    (title,) = rig.proxy.library.titles.values()
    assert title.private, "so it is not measured in the background"


async def test_measuring_carries_no_viewers_headers(rig):
    rig.origin.headers = {"Cache-Control": "public, max-age=60"}
    await rig.join(headers={"Cookie": "a=alice", "User-Agent": "alice"})
    (title,) = rig.proxy.library.titles.values()
    await title.fetch(3, 0)
    assert "alice" not in str(rig.origin.asked("seg-0-4.m4s")[0].headers)


async def test_credentials_and_cookies_are_for_the_first_origin_only():
    async with origin_server() as second, rigged(extra_origins=[second.url]) as rig:
        mpd = rig.origin.files["manifest.mpd"]
        rig.origin.files["manifest.mpd"] = mpd.replace(
            b"<Period", f"<BaseURL>{second.url}/</BaseURL><Period".encode()
        )
        second.headers = {"Set-Cookie": "id=theirs"}
        secrets = {"Cookie": "a=secret", "Authorization": "secret", "X-Api-Key": "secret"}
        reply = await rig.get((await rig.join(headers=secrets))(1), secrets)
        assert (reply.status, "Set-Cookie" in reply.headers) == (200, False)
        assert second.asked(f"seg-{reply.rung}-1.m4s")
        assert "secret" not in str([request.headers for request in second.requests])


async def test_a_connection_that_was_logged_in_is_not_reused(rig):
    await rig.get("/seg-0-1.m4s", {"Authorization": "NTLM abc"})
    await rig.get("/seg-0-2.m4s")
    first, second = rig.origin.requests
    assert first.protocol is not second.protocol


async def test_no_request_makes_it_contact_another_host(rig):
    async with origin_server() as other:
        host = other.url.removeprefix("http://")
        forged = [
            Ticket("0" * 16, Place(origin, target), Treatment.SWITCH, Caps(), "", "").encode()
            for origin, target in [
                (0, f"@{host}/manifest.mpd"),
                (0, f"//{host}/manifest.mpd"),
                (7, "/manifest.mpd"),
            ]
        ]
        lines = [
            f"GET {other.url}/x",
            f"GET //{host}/x",
            f"GET /\\{host}/x",
            f"GET @{host}/x",
            f"GET /@{host}/x",
            f"CONNECT {host}",
            f"POST {other.url}/x",
            f"GET /_steadycast/-/p/0@{host}/x",
            f"GET /_steadycast/-/p/1/{host}/x",
            f"GET /_steadycast/-/p/-1/{host}/x",
            *(f"GET /_steadycast/{ticket}/s{'0' * 32}/0/seg-2-1.m4s" for ticket in forged),
        ]
        for line in lines:
            answer = await rig.raw(f"{line} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n".encode())
            assert re.match(rb"HTTP/1\.[01] (200|40[045])", answer), line
        assert not other.requests


async def test_no_answer_from_the_origin_makes_it_contact_another_host(rig):
    async with origin_server() as other:
        mpd, files = rig.origin.files["manifest.mpd"], rig.origin.files
        link = f'<Period xmlns:xlink="http://www.w3.org/1999/xlink" xlink:href="{other.url}/p"'.encode()
        files["base.mpd"] = mpd.replace(b"<Period", f"<BaseURL>{other.url}/</BaseURL><Period".encode())
        files["user.mpd"] = files["base.mpd"].replace(
            b"<BaseURL>http://", f"<BaseURL>{rig.origin.url}@".encode()
        )
        files["template.mpd"] = mpd.replace(b'initialization="', f'initialization="{other.url}/'.encode())
        files["link.mpd"] = mpd.replace(b"<Period", link)
        for name in ("base", "user", "template"):
            assert (await rig.get(f"/{name}.mpd")).headers["Steadycast-Treatment"] == "pass;cause=other_host"
        url = await rig.join("/link.mpd")
        for name in ("moved.mpd", "seg-0-1.m4s", "seg-1-1.m4s", "seg-2-1.m4s"):
            rig.origin.answer(name, status=302, headers={"Location": f"{other.url}/{name}"})
        for target in ("/moved.mpd", url(1)):
            reply = await rig.get(target)
            assert (reply.status, reply.headers["Location"].startswith(other.url)) == (302, True)
        assert not other.requests


@pytest.mark.parametrize("path", ["/../x", "/a/../../x", "/%2e%2E/x", "/..%2fx", "/..\\x", "/..;/x", "/.."])
async def test_no_path_climbs_out_of_the_origins_folder(path):
    async with rigged("/videos") as rig:
        for target in (path, f"/_steadycast/-/p/0{path}"):
            assert (await rig.raw(f"GET {target} HTTP/1.0\r\n\r\n".encode())).startswith(b"HTTP/1.1 400")
        assert not rig.origin.requests
        assert (await rig.get((await rig.join("/a/manifest.mpd"))(1))).status == 200
        assert all(request.path.startswith("/videos/a/") for request in rig.origin.requests)


@pytest.fixture
def certificate(tmp_path):
    path = tmp_path / "both.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test"
    command = [needs.program("openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command, "-keyout", path, "-out", tmp_path / "own.pem"], check=True, capture_output=True)
    path.write_bytes(path.read_bytes() + (tmp_path / "own.pem").read_bytes())
    return path


async def test_the_origins_certificate_is_verified(certificate):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate)
    async with origin_server(context) as origin:
        async with rigged(origin=origin) as rig:
            reply = await rig.get("/manifest.mpd")
            assert (reply.status, "certificate is not trusted" in reply.text) == (502, True)
        async with rigged(origin=origin, tls={"origin_ca": certificate}) as rig:
            assert (await rig.get((await rig.join())(1))).status == 200


async def test_players_can_be_served_over_tls_and_are_still_measured(certificate):
    connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=certificate))
    async with (
        rigged(tls={"certificate": certificate}) as rig,
        client_session(connector=connector) as rig.client,
    ):
        rig.force(lambda: 2)
        url = await rig.join()
        assert url(1).startswith("https://")
        for number in (1, 2, 3):
            assert (await rig.get(url(number))).body.endswith(
                rig.origin.files[f"seg-2-{number}.m4s"][-99_000:]
            )
        (view,) = rig.proxy.controller.viewers(asyncio.get_running_loop().time())
        assert view.rate_measured and view.segments >= 2
