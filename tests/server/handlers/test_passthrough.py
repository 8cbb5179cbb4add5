import asyncio
import gzip

import aiohttp
import pytest
from aiohttp import web

from tests.server.rig import origin_server, rigged, segment_urls

FILE = "/seg-2-1.m4s"


@pytest.mark.parametrize(
    "target",
    [
        "/a%2Fb/c%20d;v=1/x.bin?sig=a%2Bb%3D&sig=A+B&&empty=&flag",
        "//double//slash/x.bin",
        "/%7Euser/%e2%82%ac/%zz/x.bin?%zz",
        "/a/./b/../x.bin",
        "/x.bin?url=http://example.invalid/[a]|{b}",
        "/x.bin?viewer=a&group=b&steer=left&max_height=tall",
    ],
)
async def test_paths_and_queries_reach_the_origin_byte_for_byte(rig, target):
    rig.origin.files["x.bin"] = b"content"
    assert (await rig.raw(f"GET {target} HTTP/1.0\r\n\r\n".encode())).endswith(b"\r\n\r\ncontent")
    assert [request.raw_path for request in rig.origin.requests] == [target]


async def test_our_parameters_are_kept_from_the_origin_for_an_mpd_only(rig):
    rig.origin.files["poster.jpg"] = b"picture"
    await rig.get("/manifest.mpd?a=1&max_height=360&b=2")
    await rig.get("/poster.jpg?max_height=360")
    assert rig.origin.asked("manifest.mpd")[0].raw_path == "/manifest.mpd?a=1&b=2"
    assert rig.origin.asked("poster.jpg")[-1].raw_path == "/poster.jpg?max_height=360"


@pytest.mark.parametrize("query", ["steer=left", "max_height=tall", "max_bitrate=-5", "max_height=0"])
async def test_a_bad_wish_is_refused_by_name(rig, query):
    reply = await rig.get(f"/manifest.mpd?{query}")
    assert (reply.status, query.partition("=")[0] + " must be" in reply.text) == (400, True)


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize(
    ("wanted", "part"),
    [
        ("10-19", slice(10, 20)),
        ("0-", slice(None)),
        ("149990-", slice(149990, None)),
        ("-7", slice(-7, None)),
    ],
)
async def test_ranges_give_the_right_bytes(rig, cached, wanted, part):
    if cached:
        await rig.get(FILE)
    reply = await rig.get(FILE, {"Range": f"bytes={wanted}"})
    first, stop, _ = part.indices(150_000)
    assert (reply.status, reply.body) == (206, rig.origin.files[FILE[1:]][part])
    assert reply.headers.getall("Content-Range") == [f"bytes {first}-{stop - 1}/150000"]
    assert len(rig.origin.requests) == 1


async def test_a_range_beyond_the_end_is_416_and_nonsense_gets_the_whole(rig):
    await rig.get(FILE)
    beyond = await rig.get(FILE, {"Range": "bytes=150000-"})
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, "bytes */150000")
    for wanted in ("bytes=9-3", "pages=1-2", "bytes=0-1,5-6"):
        assert len((await rig.get(FILE, {"Range": wanted})).body) == 150_000


@pytest.mark.parametrize("cached", [False, True])
async def test_conditions_are_honoured(rig, cached):
    date, earlier = "Mon, 01 Jan 2024 00:00:00 GMT", "Sun, 31 Dec 2023 00:00:00 GMT"
    rig.origin.headers = {"Last-Modified": date, "Cache-Control": "max-age=60" if cached else "no-store"}
    tag = (await rig.get(FILE)).headers["ETag"]
    for headers, status in [
        ({"If-None-Match": f'"other", W/{tag}'}, 304),
        ({"If-None-Match": '"other"', "If-Modified-Since": date}, 200),
        ({"If-Modified-Since": date}, 304),
        ({"If-Modified-Since": earlier}, 200),
        ({"If-Modified-Since": "soon"}, 200),
        ({"If-Match": '"other"'}, 412),
        ({"If-Unmodified-Since": earlier}, 412),
        ({"Range": "bytes=5-9", "If-Range": tag}, 206),
        ({"Range": "bytes=5-9", "If-Range": '"other"'}, 200),
    ]:
        reply = await rig.get(FILE, headers)
        assert (reply.status, len(reply.body)) == (status, {200: 150_000, 206: 5}.get(status, 0)), headers


@pytest.mark.parametrize("target", [FILE, "/manifest.mpd"])
async def test_head_has_the_length_and_no_body(rig, target):
    head, got = await rig.get(target, method="HEAD"), await rig.get(target)
    assert head.body == b""
    assert int(head.headers["Content-Length"]) == pytest.approx(len(got.body), abs=20)  # tickets differ


async def test_hop_by_hop_headers_stop_here_and_forwarding_headers_are_added(rig):
    rig.origin.headers = {"Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=1", "X-Kept": "é"}
    sent = {"Connection": "X-Mine", "X-Mine": "1", "TE": "trailers", "X-Forwarded-For": "203.0.113.9"}
    reply = await rig.get(
        FILE, {**sent, "Proxy-Authorization": "secret", "User-Agent": "tv", "Host": "front"}
    )
    seen = rig.origin.requests[0].headers
    assert not {"X-Mine", "TE", "Proxy-Authorization"} & seen.keys()
    assert (seen["X-Forwarded-For"], seen["Forwarded"]) == ("127.0.0.1", "for=127.0.0.1;proto=http")
    assert (seen["User-Agent"], seen["Host"], seen["Via"]) == ("tv", rig.origin.url[7:], "1.1 steadycast")
    assert not {"X-Hop", "Keep-Alive"} & reply.headers.keys()
    assert reply.headers["X-Kept"] == "é"


async def test_groups_follow_the_address_that_a_trusted_proxy_gives():
    async with rigged(trusted_proxies=["127.0.0.0/8"], groups={"by": "address"}) as rig:
        for hops in ("198.51.100.1, 203.0.113.9, 127.0.0.5", "2001:db8:0:1ff::1", "nonsense"):
            headers = {"X-Forwarded-For": hops}
            await rig.get((await rig.join(headers=headers))(1), headers)
        names = [group.name for group in rig.proxy.controller.groups()]
        assert names == ["203.0.113.0/24", "2001:db8:0:100::/56", "127.0.0.0/24"]
        assert rig.origin.requests[0].headers["X-Forwarded-For"].endswith("127.0.0.5, 127.0.0.1")


async def test_a_compressed_mpd_is_rewritten_and_other_compressed_bodies_pass_as_they_are(rig):
    packed = gzip.compress(b"WEBVTT\n" * 500)
    rig.origin.answer("a.vtt", body=packed, headers={"Content-Encoding": "gzip"})
    mpd = gzip.compress(rig.origin.files["manifest.mpd"] + b"<!--%s-->" % (b"long " * 1000))
    rig.origin.answer("manifest.mpd", body=mpd, headers={"Content-Encoding": "gzip"})
    assert (await rig.get("/a.vtt", {"Accept-Encoding": "gzip"})).body == packed
    plain = await rig.get("/manifest.mpd")
    assert "Content-Encoding" not in plain.headers
    small = await rig.get("/manifest.mpd", {"Accept-Encoding": "br, gzip"})
    for text in (plain.text, gzip.decompress(small.body).decode()):
        assert (await rig.get(segment_urls(text)(1))).status == 200


async def test_a_segment_that_the_origin_compresses_unasked_is_still_switched(rig):
    from benchmarks.noise_title import switched

    rig.force(lambda: 1)
    packed = gzip.compress(rig.origin.files["seg-1-1.m4s"])
    rig.origin.answer("seg-1-1.m4s", body=packed, headers={"Content-Encoding": "gzip"})
    assert (await rig.get((await rig.join())(1))).body == switched(rig.origin.files, 1, 1)


@pytest.mark.parametrize("fault", ["broken", "huge", "bomb", "entities"])
async def test_an_mpd_that_is_not_understood_passes_through_unchanged(rig, fault, caplog):
    mpd, headers = rig.origin.files["manifest.mpd"], {}
    if fault == "broken":
        body = mpd[:-30]
    elif fault == "entities":
        body = b'<!DOCTYPE MPD [<!ENTITY a "b">]>' + mpd[mpd.index(b"<MPD") :]
    else:
        body = mpd + b" " * 2**24
    if fault == "bomb":
        body, headers = gzip.compress(body), {"Content-Encoding": "gzip"}
    rig.origin.answer("manifest.mpd", body=body, headers=headers)
    reply = await rig.get("/manifest.mpd", {"Accept-Encoding": "gzip"})
    assert (reply.status, reply.headers["Steadycast-Treatment"]) == (200, "pass;cause=bad_mpd")
    assert reply.body == body
    assert {"broken": "well-formed", "entities": "entities"}.get(fault, "16 MiB") in caplog.text


async def test_a_body_is_passed_on_as_it_arrives(rig):
    finish = asyncio.Event()

    async def slow(request):
        response = web.StreamResponse()
        await response.prepare(request)
        await response.write(b"first part")
        await finish.wait()
        await response.write(b", second")
        return response

    rig.origin.scripts["slow"] = slow
    async with rig.client.get(rig.url("/slow")) as response:
        assert await response.content.readexactly(10) == b"first part"
        finish.set()
        assert await response.read() == b", second"


async def test_other_methods_are_forwarded_with_their_bodies(rig):
    async def licence(request):
        return web.Response(status=201, body=request.method.encode() + await request.read())

    rig.origin.scripts["licence"] = licence
    for data in (b"challenge", b"again" * 50_000):
        reply = await rig.get("/licence", method="POST", data=data)
        assert (reply.status, reply.body) == (201, b"POST" + data)


async def test_a_redirect_within_the_origin_stays_on_the_proxy_and_keeps_the_viewers_wishes(rig):
    rig.origin.answer("old.mpd", status=302, headers={"Location": f"{rig.origin.url}/moved/manifest.mpd?k=1"})
    redirect = await rig.get("/old.mpd?max_height=360")
    assert (redirect.status, redirect.headers["Location"]) == (302, "/moved/manifest.mpd?k=1&max_height=360")
    url = await rig.join(redirect.headers["Location"])
    assert url(1).endswith("/moved/seg-1-1.m4s")
    assert (await rig.get(url(1))).status == 200


async def test_a_switched_segment_is_followed_to_another_configured_origin():
    async with origin_server() as second, rigged(extra_origins=[second.url]) as rig:
        rig.force(lambda: 0)
        rig.origin.answer("seg-0-1.m4s", status=307, headers={"Location": f"{second.url}/seg-0-1.m4s"})
        reply = await rig.get((await rig.join())(1))
        assert (reply.status, reply.rung, len(second.requests)) == (200, 0, 1)


async def test_a_page_on_another_origin_may_read_and_may_send_cmcd_headers(rig):
    page = {"Origin": "http://page.invalid"}
    url = await rig.join()
    asked = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "cmcd-request,range"}
    preflight = await rig.get(url(1), {**page, **asked}, method="OPTIONS")
    assert (preflight.status, preflight.headers["Access-Control-Allow-Headers"]) == (
        204,
        "cmcd-request,range",
    )
    rig.origin.headers = {"Access-Control-Allow-Origin": "http://other.invalid"}
    for target in ("/manifest.mpd", url(1), FILE, "/missing", "/_steadycast/x/p/0/y"):
        headers = (await rig.get(target, page)).headers
        assert headers.getall("Access-Control-Allow-Origin") == ["*"]
        assert "Access-Control-Allow-Credentials" not in headers
        assert "Steadycast-Representation" in headers["Access-Control-Expose-Headers"]


async def test_only_named_pages_may_read_when_the_settings_name_some():
    async with rigged(cors_origins=["http://page.invalid"]) as rig:
        named = (await rig.get(FILE, {"Origin": "http://page.invalid"})).headers
        other = (await rig.get(FILE, {"Origin": "http://other.invalid"})).headers
        assert named["Access-Control-Allow-Origin"] == "http://page.invalid"
        assert named["Access-Control-Allow-Credentials"] == "true"
        assert "Access-Control-Allow-Origin" not in other


async def test_requests_on_one_connection_are_answered_in_order(rig):
    rig.origin.files |= {"a": b"first", "b": b"second"}
    answer = await rig.raw(
        b"GET /a HTTP/1.1\r\nHost: x\r\n\r\nGET /b HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n"
    )
    assert answer.count(b"HTTP/1.1 200 OK") == 2
    assert answer.endswith(b"second") and b"\r\n\r\nfirstHTTP/1.1" in answer


async def test_an_mpd_names_the_public_and_fallback_addresses():
    async with rigged(public_url="https://one.invalid/tv", fallback_url="https://all.invalid") as rig:
        text = (await rig.get("/manifest.mpd")).text
        assert text.count(">https://one.invalid/tv/_steadycast/") == 4
        assert text.count(">https://all.invalid/_steadycast/") == 2
        assert "127.0.0.1" not in text


async def test_a_host_header_stays_text_in_the_mpd(rig):
    text = (await rig.get("/manifest.mpd", {"Host": 'x"><evil/>'})).text
    assert "evil" not in text
    assert segment_urls(text)(1).startswith(rig.server.url)


async def test_an_http_1_0_player_is_reset_when_the_origin_breaks_off(rig):
    rig.origin.break_off(FILE[1:], sent_bytes=50_000, chunked=True)
    with pytest.raises(ConnectionResetError):
        await rig.raw(f"GET {FILE} HTTP/1.0\r\n\r\n".encode())


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_truncated_body_fails_at_the_player_and_is_not_cached(rig, chunked):
    rig.origin.break_off(FILE[1:], sent_bytes=50_000, chunked=chunked)
    with pytest.raises(aiohttp.ClientPayloadError):
        await rig.get(FILE)
    rig.origin.scripts.clear()
    assert (await rig.get(FILE)).body == rig.origin.files[FILE[1:]]
