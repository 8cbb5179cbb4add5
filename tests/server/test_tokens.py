"""Each CDN token scheme plays steered, as one title, and gives nobody what the origin would refuse."""

import asyncio
import re

import pytest
from aiohttp import web

from benchmarks.noise_title import switched
from tests.server.cdn import Cdn, in_cookie, in_path, in_query, live, signed, top_urls
from tests.server.rig import rigged

IGNORE = {"ignore": ["^/t/[^/]+"]}
LIFETIMES = ["", "max-age=600", "public, max-age=600"]


async def api(rig, name):
    async with rig.client.get(f"http://{rig.server.admin}/api/{name}") as response:
        return (await response.json())[name]


async def assert_steered(rig, url, number=1, headers=None):
    rig.force(lambda: 0)
    reply = await rig.get(url, headers)
    assert (reply.status, reply.body) == (200, switched(rig.origin.files, 0, number))


def resigning(cdn, mpd, **where):
    def sign(response):
        token = cdn.token()
        response.body = signed(mpd, **{side: text.format(token) for side, text in where.items()})

    return sign


@pytest.mark.parametrize("lifetime", LIFETIMES)
async def test_a_cookie_set_with_the_mpd_opens_the_title_for_its_viewer_and_for_measuring(rig, lifetime):
    rig.origin.headers = {"Cache-Control": lifetime}
    cdn = Cdn(rig.origin, in_cookie, r"\.mpd", lambda response: response.set_cookie("pass", cdn.token()))
    mpd = await rig.get("/manifest.mpd", {"Cookie": "pass=old"})
    assert mpd.headers["Steadycast-Treatment"] == "switch;cause=aligned"
    url, cookie = top_urls(mpd.text), {"Cookie": mpd.headers["Set-Cookie"].partition(";")[0]}
    await assert_steered(rig, url(1), 1, cookie)
    (title,) = rig.proxy.library.titles.values()
    assert not title.private
    assert (await title.fetch(1, 0))[1] == rig.origin.files["seg-0-2.m4s"]
    cdn.valid.clear()
    for headers in ({}, {"Cookie": "pass=forged"}, cookie):
        for target in (url(0), url(1), url(2), "/seg-0-1.m4s", "/seg-0-2.m4s", "/init-0.mp4"):
            assert (await rig.get(target, headers)).status == 403, (target, headers)


@pytest.mark.parametrize("lifetime", LIFETIMES)
async def test_a_token_in_the_path_makes_one_title_and_opens_nothing_else(lifetime):
    async with rigged(titles=IGNORE, limits={"titles": 1}) as rig:
        rig.origin.headers = {"Cache-Control": lifetime}
        cdn = Cdn(rig.origin, in_path)
        for _ in range(3):
            token = cdn.token()
            url = top_urls((await rig.get(f"/t/{token}/film/manifest.mpd")).text)(1)
            await assert_steered(rig, url)
        (title,) = rig.proxy.library.titles.values()
        assert title.key.startswith(f"{rig.origin.url}/film/manifest.mpd#")
        assert [one["mpd"] for one in await api(rig, "titles")] == [f"{rig.origin.url}/film/manifest.mpd"]
        assert token not in str(await api(rig, "viewers"))
        await assert_steered(rig, url.replace(token, cdn.token()).replace("-1.m4s", "-2.m4s"), 2)
        cdn.valid.remove(token)
        for target in (url, f"/t/{token}/film/seg-0-1.m4s", f"/t/{token}/film/manifest.mpd"):
            for instead in (f"/t/{token}", "/t/forged", ""):
                assert (await rig.get(target.replace(f"/t/{token}", instead))).status == 403


@pytest.mark.parametrize("lifetime", LIFETIMES)
@pytest.mark.parametrize("per_rung", ["", "-$RepresentationID$"])
async def test_a_token_in_the_templates_is_checked_whichever_rung_is_sent(rig, lifetime, per_rung):
    def find(request):
        rung = re.search(r"-\d|$", request.path)[0] if per_rung else ""
        token = request.query.get("token", "")
        return token.removesuffix(rung) if token.endswith(rung) else None

    rig.origin.headers = {"Cache-Control": lifetime}
    cdn = Cdn(rig.origin, find, r"\.mpd")
    cdn.on_mpd = resigning(cdn, rig.origin.files["manifest.mpd"], after="?token={}" + per_rung)
    for _ in range(3):
        url = top_urls((await rig.get("/manifest.mpd")).text)(1)
        await assert_steered(rig, url)
    assert len(await api(rig, "titles")) == 1
    bare = url.partition("?")[0]
    assert [(await rig.get(one)).status for one in (bare, bare + "?token=forged")] == [403, 403]
    cdn.valid.clear()
    assert (await rig.get(url)).status == 403


@pytest.mark.parametrize("where", [{"after": "?token={}"}, {"before": "/t/{}/"}])
async def test_templates_signed_anew_at_each_refresh_stay_one_title_and_one_viewer(where):
    async with rigged(titles=IGNORE, limits={"titles": 1, "viewers": 2}) as rig:
        cdn = Cdn(rig.origin, in_query if "after" in where else in_path, r"\.mpd")
        cdn.on_mpd = resigning(cdn, live(rig.origin.files["manifest.mpd"]), **where)
        location, earlier = "/manifest.mpd", None
        for number in range(1, 11, 2):
            mpd = (await rig.get(location)).text
            location, url = re.search("<Location>([^<]*)", mpd)[1], top_urls(mpd)
            await assert_steered(rig, (earlier or url)(number), number)  # it was under way
            cdn.valid = {max(cdn.valid, key=lambda token: int(token[1:-1]))}
            await assert_steered(rig, url(number + 1), number + 1)
            earlier = url
        assert (len(await api(rig, "titles")), len(await api(rig, "viewers"))) == (1, 1)
        assert len(rig.origin.asked("init-0.mp4")) <= 2


async def test_a_live_player_that_ignores_location_stays_one_viewer_as_its_tokens_change():
    async with rigged(titles=IGNORE) as rig:
        rig.origin.files["manifest.mpd"] = live(rig.origin.files["manifest.mpd"])
        cdn = Cdn(rig.origin, in_path)
        for number in (1, 2, 3):
            token = cdn.token()
            mpd = await rig.get(f"/t/{token}/manifest.mpd?token={token}", {"Cookie": f"id={token}"})
            await assert_steered(rig, top_urls(mpd.text)(number), number)
            await asyncio.sleep(0.2)
        assert len(rig.proxy.sessions) == 1
        await rig.get(f"/t/{cdn.token()}/manifest.mpd?viewer=another")
        assert len(rig.proxy.sessions) == 2


@pytest.mark.parametrize(
    "info",
    [
        'queryTemplate="$querypart$" useMPDUrlQuery="true"',
        'queryTemplate="token=$query:key$" useMPDUrlQuery="true"',
        'queryTemplate="$querypart$" queryString="token={}"',
        'queryTemplate="token=$header:x-grant$"',
        None,  # the page's own code adds the MPD's query
    ],
)
async def test_a_query_that_the_player_is_to_add_goes_with_the_proxys_own_requests(rig, info):
    cdn = Cdn(rig.origin, in_query, r"\.mpd")
    token = cdn.token()
    rig.origin.headers = {"X-Grant": token}
    if info:
        descriptor = (
            '<EssentialProperty schemeIdUri="urn:mpeg:dash:urlparam:2014"><UrlQueryInfo '
            f'xmlns="urn:mpeg:dash:schema:urlparam:2014" {info.format(token)}/></EssentialProperty></MPD>'
        )
        files = rig.origin.files
        files["manifest.mpd"] = files["manifest.mpd"].replace(b"</MPD>", descriptor.encode())
    query = f"key={token}" if "key" in str(info) else "" if info and "MPD" not in info else f"token={token}"
    url = top_urls((await rig.get(f"/manifest.mpd?{query}")).text)
    await assert_steered(rig, f"{url(1)}?token={token}")
    (title,) = rig.proxy.library.titles.values()
    assert (await title.fetch(1, 0))[1] == rig.origin.files["seg-0-2.m4s"]
    assert (await rig.get(url(1))).status == 403
    if info:
        assert all(in_query(request) == token for request in rig.origin.asked("init-0.mp4"))


async def test_a_token_in_the_mpds_response_header_goes_with_the_proxys_own_requests(rig):
    name = "CTA-Common-Access-Token"
    cdn = Cdn(rig.origin, lambda request: request.headers.get(name), r"\.mpd")
    cdn.on_mpd = lambda response: response.headers.add(name, cdn.token())
    mpd = await rig.get("/manifest.mpd")
    url = top_urls(mpd.text)
    await assert_steered(rig, url(1), 1, {name: mpd.headers[name]})
    (title,) = rig.proxy.library.titles.values()
    assert (await title.fetch(1, 0))[1] == rig.origin.files["seg-0-2.m4s"]
    assert [(await rig.get(url(number))).status for number in (0, 1, 2)] == [403] * 3


async def test_a_viewer_whom_the_origin_refuses_does_not_cost_the_next_one_its_steering(rig):
    cdn = Cdn(rig.origin, in_cookie, r"\.mpd")
    assert (await rig.get("/manifest.mpd")).headers["Steadycast-Treatment"] == "hint;cause=unreachable"
    reply = await rig.get("/manifest.mpd", {"Cookie": f"pass={cdn.token()}"})
    assert reply.headers["Steadycast-Treatment"] == "switch;cause=aligned"


@pytest.mark.parametrize("header", ["DASH-IF-IETF-Token", "X-Next", "Set-Cookie"])
@pytest.mark.parametrize("number", [0, 1])
async def test_a_token_renewed_in_a_response_reaches_its_own_viewer_alone(rig, header, number):
    async def renewing(request):
        response = rig.origin.plain(request)
        response.headers[header] = f"after={request.headers.get('X-Key')}"
        return response

    rig.origin.headers = {"Cache-Control": "public, max-age=600"}
    rig.origin.scripts["seg-0-1.m4s"] = rig.origin.scripts["init-2.mp4"] = renewing
    rig.force(lambda: 0)
    url = top_urls((await rig.get("/manifest.mpd", {"X-Key": "ann"})).text)(number)
    ann = await rig.get(url, {"X-Key": "ann"})
    if number or header != "X-Next":  # else the probe had fetched it
        assert ann.headers[header].startswith("after=ann")
    for target in (url, "/seg-0-1.m4s", "/init-2.mp4"):
        for headers in ({"X-Key": "bob"}, {}):
            reply = await rig.get(target, headers)
            assert reply.status == 200 and "ann" not in reply.headers.get(header, "")


@pytest.mark.parametrize("number", [0, 1])
async def test_the_origins_headers_pass_unless_they_describe_the_body(rig, number):
    passing = {"Timing-Allow-Origin": "*", "X-Long": "a" * 16_000, "CMSD-Static": "ot=v"}
    exposed = {"Access-Control-Expose-Headers": "X-Long"}
    rig.origin.headers = {**passing, **exposed, "Content-MD5": "x", "X-Goog-Hash": "x", "Content-Type": "a/b"}
    url = await rig.join()
    for target in (url(number), url(number), "/manifest.mpd"):
        async with rig.client.get(rig.url(target)) as reply:
            assert {name: reply.headers.get(name) for name in passing} == passing
            names = ", ".join(reply.headers.getall("Access-Control-Expose-Headers")).split(", ")
            assert {"X-Long", "Steadycast-Representation"} <= set(names)
            assert not {"Content-MD5", "X-Goog-Hash"} & set(reply.headers)
            assert "a/b" not in reply.headers.getall("Content-Type")


async def test_a_header_beyond_the_limit_is_named_as_the_cause(rig):
    rig.origin.scripts["a"] = lambda _: asyncio.sleep(0, web.Response(headers={"X-Long": "a" * 40_000}))
    reply = await rig.get("/a")
    assert (reply.status, "header" in reply.text, "reached" in reply.text) == (502, True, False)


@pytest.mark.parametrize("folder", ["", "/videos"])
async def test_a_token_in_the_path_is_in_no_log_line(caplog, folder):
    caplog.set_level("DEBUG", "steadycast")
    async with rigged(folder, titles=IGNORE) as rig:
        url = top_urls((await rig.get("/t/s3cret/film/manifest.mpd")).text)
        await rig.get(url(2), {"Range": "bytes=9-"})
        await rig.get(url(1).replace("seg-", "other-"))
        await rig.get(re.sub(r"/s[0-9a-f]{32}/", f"/s{'0' * 32}/", url(1)))
        for rung in range(3):
            rig.origin.answer(f"init-{rung}.mp4", status=500)
            rig.origin.answer(f"seg-{rung}-3.m4s", status=500)
        await rig.get(url(3))
        await rig.get("/t/s3cret/other/manifest.mpd")
    for said in (
        "resume_refused: /film/",
        "not in the MPD",
        "passed through",
        "3.m4s: the origin",
        ": hint:",
    ):
        assert said in caplog.text
    assert "s3cret" not in caplog.text
