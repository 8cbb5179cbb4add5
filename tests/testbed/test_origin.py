import aiohttp
import pytest
from yarl import URL

from steadycast.testbed.origin import serve_origin

BODY = bytes(range(200))


class Made:
    def read(self, name):
        return BODY if name == "a.m4s" else None


@pytest.fixture
async def get(tmp_path):
    (tmp_path / "public" / "disk").mkdir(parents=True)
    (tmp_path / "public" / "disk" / "a.m4s").write_bytes(BODY)
    (tmp_path / "private.txt").write_text("not for viewers")
    async with serve_origin(tmp_path / "public", {"made": Made()}) as origin, aiohttp.ClientSession() as http:

        async def ask(path, headers=None, method="GET"):
            async with http.request(
                method, URL(origin.url + path, encoded=True), headers=headers
            ) as response:
                return response.status, response.headers, await response.read()

        yield ask


@pytest.mark.parametrize("path", ["/disk/a.m4s", "/made/a.m4s"])
async def test_ranges_validators_and_cors(get, path):
    status, headers, body = await get(path)
    assert (status, body, headers["Access-Control-Allow-Origin"]) == (200, BODY, "*")
    assert (await get(path, {"If-None-Match": headers["ETag"]}))[0] == 304
    status, headers, body = await get(path, {"Range": "bytes=10-19"})
    assert (status, body, headers["Content-Range"]) == (206, BODY[10:20], "bytes 10-19/200")
    assert (await get(path, {"Range": "bytes=-5"}))[2] == BODY[-5:]
    assert (await get(path, {"Range": "bytes=200-"}))[0] == 416
    assert (await get(path, method="OPTIONS"))[1]["Access-Control-Allow-Headers"] == "*"


@pytest.mark.parametrize("path", ["/made/b.m4s", "/disk", "/../private.txt", "/%2e%2e%2fprivate.txt", "/%00"])
async def test_nothing_else_is_served(get, path):
    assert (await get(path))[0] == 404
