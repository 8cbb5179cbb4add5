"""URLs stay short, and play on when the proxy has forgotten them and the origin refuses the MPD."""

import asyncio
import base64
import random
import re
import resource
import stat
import threading
import time
import zlib
from urllib.parse import quote

import pytest

from benchmarks.noise_title import switched
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles import shelf
from steadycast.server.titles.shelf import Shelf
from steadycast.testbed.proxy_process import run_proxy
from tests.released import playing
from tests.released.outside import KEPT, SEGMENTS, Proxy
from tests.released.test_held_urls import FRAMES, pictures, pictures_of
from tests.server.cdn import Cdn, in_path, in_query, live, signed, top_urls
from tests.server.rig import origin_server, rigged, until

DICE = random.Random(1)
TOKEN = base64.urlsafe_b64encode(DICE.randbytes(825)).decode()
NAME = "".join(chr(DICE.randrange(0x4E00, 0x9000)) for _ in range(64))


def stored_in(folder):
    return {"measure": {"enabled": False, "store_mb": 0, "store_dir": folder}, "groups": {"by": "url"}}


@pytest.mark.parametrize("name", ["tv", NAME], ids=["short", "long"])
@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize(
    "target", [f"/m.mpd?token={TOKEN}&", f"/t/{TOKEN}/film/m.mpd?"], ids=["query", "path"]
)
async def test_at_most_200_characters_are_added_and_another_process_plays_on(tmp_path, target, dynamic, name):
    root = "https://a-rather-long-name-for-one-instance.example.com/tv"
    async with rigged(public_url=root, **stored_in(tmp_path / "a")) as rig:
        files, by_query = rig.origin.files, "token=" in target
        files["m.mpd"] = signed(files["manifest.mpd"], after=f"?token={TOKEN}" * by_query)
        files["m.mpd"] = live(files["m.mpd"]) if dynamic else files["m.mpd"]
        Cdn(rig.origin, in_query if by_query else in_path, valid={TOKEN})
        mpd = (await rig.get(f"{target}max_bitrate=9000000&group={quote(name)}&viewer={quote(name)}")).text
        url = top_urls(mpd)(3)
        for one in [url, *re.findall(r"<(?:BaseURL|Location)[^>]*>(http[^<]*)", mpd)]:
            assert len(one) - len(rig.origin.url + "/" + one.removeprefix(root).split("/", 5)[5]) <= 200
        for folder in "ab":  # the same disk, and another
            async with rigged(origin=rig.origin, **stored_in(tmp_path / folder)) as other:
                other.force(lambda: 0)
                assert (await other.get(url.removeprefix(root))).body == switched(files, 0, 3)
                (session,) = other.proxy.sessions.by_ticket.values()
                assert session.ticket.caps.max_bitrate_bps == 9_000_000
                if folder == "a" or name == "tv":
                    assert (session.group, session.ticket.label) == (name, name)


async def test_pictures_go_on_after_a_kill_when_the_mpds_token_has_expired(tmp_path):
    settings = {"measure.enabled": False, "measure.store_dir": str(tmp_path), "control.initial_bps": 1000}
    async with origin_server() as origin:
        for kind in ("templated", "ranged"):
            origin.files |= {path.name: path.read_bytes() for path in (KEPT / "media" / kind).iterdir()}
            origin.files[f"{kind}.mpd"] = origin.files["manifest.mpd"]
        cdn, held, sent = Cdn(origin, in_query, r"\.m4s|\.mp4"), {}, {}
        for wanted in (slice(3), slice(3, None)):
            async with run_proxy(origin.url, settings) as proxy:
                player = Proxy(proxy.url, proxy.admin_url, proxy.session)
                for kind in ("templated", "ranged"):
                    if kind not in held:
                        held[kind] = (await playing.addresses(player, f"/{kind}.mpd?token={cdn.token()}"))[
                            "2"
                        ]
                    answers = [await playing.fetch(player, address) for address in held[kind][wanted]]
                    sent[kind] = sent.get(kind, []) + answers
                cdn.valid.clear()
                proxy.process.kill()
    for answers in sent.values():
        rungs = [headers["Steadycast-Representation"] for headers, _ in answers[1:]]
        expected = [one for at, rung in enumerate(rungs) for one in pictures_of(rung)[at * FRAMES :][:FRAMES]]
        assert len(rungs) == SEGMENTS and "0" in rungs[2:]
        assert pictures(b"".join(body for _, body in answers)) == expected


@pytest.mark.parametrize("disk", ["a folder", "a file"])
async def test_a_long_pause_outlasts_the_mpds_token(tmp_path, disk):
    (tmp_path / "a file").touch()
    async with rigged(**stored_in(tmp_path / disk)) as rig:
        cdn = Cdn(rig.origin, in_query, r"\.m4s|\.mp4")
        url = await rig.join(f"/manifest.mpd?token={cdn.token()}")
        await rig.get(url(1))
        cdn.valid.clear()
        for part in (rig.proxy.sessions, rig.proxy.library):
            part.sweep(time.monotonic() + 3600)
        assert not rig.proxy.library.ladders
        rig.force(lambda: 0)
        assert (await rig.get(url(2))).body == switched(rig.origin.files, 0, 2)
        assert (await rig.get("/manifest.mpd")).status == 403


async def test_a_players_own_query_reaches_the_origin_where_segments_are_byte_ranges(rig):
    rig.origin.files = {path.name: path.read_bytes() for path in (KEPT / "media/ranged").iterdir()}
    cdn = Cdn(rig.origin, in_query)
    token = cdn.token()
    player = Proxy(rig.server.url, "", rig.client)
    for path, _ in (await playing.addresses(player, f"/manifest.mpd?token={token}"))["2"][:2]:
        queries = (f"?token={token}", "?token=forged", "")
        assert [(await rig.get(path + query)).status for query in queries] == [200, 403, 403]


async def test_the_shelf_is_private_bounded_and_shrugs_off_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(shelf, "_DISK_BYTES", 50_000)
    one = Shelf(folder := tmp_path / "playing", Tally())
    for number in range(30):
        await one.put({str(number): DICE.randbytes(5000)})
        time.sleep(0.005)
    assert await one.get("29") and not await one.get("0")
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 50_000
    for path in (folder, *folder.iterdir()):
        assert not path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert await one.get("29") is None


async def test_the_shelf_reads_its_first_version_and_takes_another_for_missing(tmp_path):
    file = tmp_path / "ca978112ca1bbdcafac231b39a23dc4d"
    for version, found in ((1, b"kept"), (2, None)):
        file.write_bytes(b"steadycast playing %d\n" % version + zlib.compress(b"kept"))
        assert await Shelf(tmp_path, Tally()).get("a") == found


async def test_a_full_disk_leaves_no_litter_and_is_caught_up_with_later(tmp_path, caplog):
    one, data = Shelf(tmp_path, Tally()), DICE.randbytes(2**21)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        await one.put({"a": data})
        await until(lambda: caplog.text)  # `put` does not wait for a slow disk
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "measure.store_dir: cannot write to" in caplog.text
    assert await one.get("a") == data and not list(tmp_path.iterdir())
    await one.put({"b": b"b"})
    assert await Shelf(tmp_path, Tally()).get("a") == data


async def test_a_disk_that_hangs_holds_up_neither_viewers_nor_the_parsing_of_manifests(tmp_path, monkeypatch):
    back = threading.Event()
    for name in ("_write", "_read"):
        monkeypatch.setattr(Shelf, name, lambda *_: back.wait(10) and 0)
    for name in ("_WAIT_S", "_READ_WAIT_S"):
        monkeypatch.setattr(shelf, name, 0.002)
    one = Shelf(tmp_path, Tally())
    try:
        async with asyncio.timeout(5):
            for name in map(str, range(40)):
                await one.put({name: b"x"})
                assert [await one.get(name), await one.get("other")] == [b"x", None]
            assert await asyncio.to_thread(int, "1") == 1
    finally:
        back.set()
