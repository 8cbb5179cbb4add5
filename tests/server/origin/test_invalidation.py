import asyncio

import pytest
from aiohttp import web

from tests.server.rig import until

NAME = "seg-2-1.m4s"
FILE = f"/{NAME}"


def accept_writes(rig, status=204, **headers):
    async def script(request):
        if request.method == "GET":
            return rig.origin.plain(request)
        return web.Response(status=status, headers={k.replace("_", "-"): v for k, v in headers.items()})

    rig.origin.scripts["*"] = script


@pytest.mark.parametrize(
    ("method", "status", "invalidates"),
    [
        ("PUT", 204, True),
        ("POST", 303, True),
        ("DELETE", 200, True),
        ("PATCH", 200, True),
        ("MOVE", 201, True),
        ("PUT", 403, False),
        ("POST", 500, False),
        ("OPTIONS", 204, False),
    ],
)
async def test_a_successful_write_drops_every_variant_and_range(rig, method, status, invalidates):
    rig.origin.headers = {"Vary": "Accept-Language"}
    accept_writes(rig, status)
    requests = [(FILE, {"Range": "bytes=1-2"}), (FILE, {}), (FILE, {"Accept-Language": "de"})]
    requests.append((f"{FILE}?v=1", {}))
    old = [(await rig.get(*request)).body for request in requests]
    rig.origin.files[NAME] = b"fresh"
    await rig.get(FILE, method=method)
    now = [(await rig.get(*request)).body for request in requests]
    assert now == ([b"re", b"fresh", b"fresh", b"fresh"] if invalidates else old)


@pytest.mark.parametrize("header", ["Location", "Content_Location"])
@pytest.mark.parametrize(("where", "fetches"), [("..", 2), ("ORIGIN", 2), ("http://127.0.0.1:1", 1)])
async def test_a_write_drops_what_its_answer_names_on_the_same_server(rig, header, where, fetches):
    accept_writes(rig, 201, **{header: where.replace("ORIGIN", rig.origin.url) + FILE})
    await rig.get(FILE)
    await rig.get("/uploads/new", method="POST")
    await rig.get(FILE)
    assert len(rig.origin.asked(NAME)) == fetches


async def test_an_answer_that_a_write_overtook_is_not_kept(rig):
    written = asyncio.Event()

    async def script(request):
        response = rig.origin.plain(request)
        if request.method == "GET":
            await written.wait()
        return response

    rig.origin.scripts[NAME] = script
    early = asyncio.create_task(rig.get(FILE))
    await until(lambda: rig.origin.requests)
    rig.origin.files[NAME] = b"fresh"
    await rig.get(FILE, method="PUT")
    written.set()
    await early
    assert (await rig.get(FILE)).body == b"fresh"


async def test_a_304_updates_the_stored_headers_but_not_those_of_the_stored_bytes(rig):
    rig.origin.headers = {"Cache-Control": "max-age=60", "X-Edition": "1", "X-Kept": "yes"}
    first = await rig.get(FILE)
    rig.origin.headers = {"Cache-Control": "max-age=900", "X-Edition": "2", "Content-Encoding": "gzip"}
    for reply in (await rig.get(FILE, {"Cache-Control": "no-cache"}), await rig.get(FILE)):
        shown = [reply.headers.get(name) for name in (*rig.origin.headers, "X-Kept")]
        assert (shown, reply.body) == (["max-age=900", "2", None, "yes"], first.body)
    assert (len(rig.origin.requests), rig.tally.cache_lookups["revalidated"]) == (2, 1)
