"""Cookies of one name and different paths go back to the origin as a player would have sent them."""

import aiohttp
import pytest
from aiohttp import web

from steadycast.server.http.cookie_paths import for_origin, for_player
from steadycast.server.http.credentials import Harmless
from tests.server.rig import segment_urls


class Jar(dict):
    """A player's cookies for the proxy's host."""

    def take(self, set_cookie, asked_path="/"):
        for line in for_player([set_cookie], asked_path, self.headers):
            name, _, value = line.partition(";")[0].partition("=")
            self[name] = value
            if "Max-Age=0" in line:
                del self[name]

    @property
    def headers(self):
        return ["; ".join(f"{name}={value}" for name, value in self.items())]


@pytest.mark.parametrize("stated", [True, False])
async def test_two_titles_with_one_cookie_name_play_side_by_side(rig, stated):
    async def guarded(request):
        film, response = request.path.split("/")[1], rig.origin.plain(request)
        if request.path.endswith(".mpd"):
            response.headers["Set-Cookie"] = f"pass={film}" + (f"; Path=/{film}/" if stated else "")
        elif request.headers.get("Cookie") != f"pass={film}":
            return web.Response(status=403)
        return response

    rig.origin.scripts["*"] = guarded
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as player:
        films = []
        for film in "ab":
            async with player.get(rig.url(f"/{film}/manifest.mpd")) as mpd:
                films.append(segment_urls(await mpd.text()))
        for url in films:
            async with player.get(rig.url(url(1))) as reply:
                assert reply.status == 200 and "Steadycast-Representation" in reply.headers
    assert not any(title.private for title in rig.proxy.library.titles.values())


def test_the_longest_path_wins_and_a_deletion_is_for_its_own_path():
    jar = Jar()
    for line in ("k=deep; Path=/a/x", "k=a; Path=/a", "k=b; Path=/b"):
        jar.take(line)
    assert [for_origin(jar.headers, path) for path in ("/a/x/1", "/a/xy", "/b")] == ["k=deep", "k=a", "k=b"]
    jar.take("k=; Path=/b; Max-Age=0")
    assert [for_origin(jar.headers, path) for path in ("/a/1", "/b/1")] == ["k=a", ""]


def test_a_value_that_a_page_set_itself_stands():
    jar = Jar()
    jar.take("k=old; Path=/a")
    jar["k"] = "new"
    assert for_origin([*jar.headers, "flag; x~steadycast~é=1"], "/a/1") == "k=new; flag"


def test_copies_do_not_pile_up():
    jar = Jar()
    for film in range(100):
        jar.take(f"k={film:0500}; Path=/{film}/")
    assert len(jar.headers[0]) < 4000
    assert for_origin(jar.headers, "/97/1") == f"k={97:0500}"


def test_a_copy_is_as_harmless_as_its_cookie():
    jar = Jar()
    jar.take("theme=dark; Path=/a")
    assert Harmless(cookies=["theme"]).cookies(jar.headers) and not Harmless().cookies(jar.headers)
