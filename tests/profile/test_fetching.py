import gzip
from contextlib import aclosing

import pytest

from steadycast.errors import SteadycastError
from steadycast.formats.locators import Locator
from steadycast.profile.fetching import Fetcher, MissingError
from tests.server.rig import origin_server

BODY = bytes(range(256)) * 8192


@pytest.fixture
async def origin():
    async with origin_server() as made:
        made.files["a"] = BODY
        yield made


@pytest.fixture
async def fetcher():
    async with aclosing(Fetcher(local=False)) as made:
        yield made


async def test_a_redirect_to_another_server_is_followed(origin, fetcher):
    async with origin_server() as first:
        first.answer("a", status=302, headers={"Location": origin.url + "/a"})
        assert await fetcher.read(Locator(first.url + "/a")) == (BODY, origin.url + "/a")


async def test_a_range_is_read_whether_or_not_the_origin_does_ranges(origin, fetcher):
    origin.answer("whole", body=BODY)
    for name in ("a", "whole"):
        assert (await fetcher.read(Locator(f"{origin.url}/{name}", (1000, 1999))))[0] == BODY[1000:2000]


async def test_a_compressed_body_is_decoded(origin, fetcher):
    origin.answer("a", body=gzip.compress(BODY), headers={"Content-Encoding": "gzip"})
    assert (await fetcher.read(Locator(origin.url + "/a")))[0] == BODY


async def test_an_error_names_the_url_without_its_query(origin, fetcher):
    with pytest.raises(MissingError, match="/none: the origin answers 404"):
        await fetcher.read(Locator(origin.url + "/none?token=secret"))
    with pytest.raises(SteadycastError, match=r"/a: .* larger than the limit of 1 MiB"):
        await fetcher.read(Locator(origin.url + "/a?token=secret"), 2**20)


async def test_headers_go_to_the_mpds_server_alone():
    async with origin_server() as own, origin_server() as other:
        own.answer("moved", status=302, headers={"Location": f"{other.url}/init-0.mp4"})
        fetcher = Fetcher(local=False, mpd_url=f"{own.url}/a.mpd", headers=["X-Key: sesame"])
        await fetcher.read(Locator(f"{own.url}/moved"))
        await fetcher.aclose()
        assert [one.requests[0].headers.get("X-Key") for one in (own, other)] == ["sesame", None]
