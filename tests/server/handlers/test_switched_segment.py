import asyncio
import itertools
import json

import aiohttp
import pytest
from aiohttp import web

from benchmarks.noise_title import switched
from steadycast.server.handlers.steps import resumes
from tests.server.rig import SEGMENTS, rigged, until


async def test_each_segment_is_the_rung_that_the_header_names(rig):
    rungs = itertools.cycle([0, 2, 1])
    rig.force(lambda: next(rungs))
    url = await rig.join()
    replies = [await rig.get(url(number)) for number in range(1, SEGMENTS + 1)]
    assert [reply.rung for reply in replies] == [0, 2, 1] * 4
    for number, reply in enumerate(replies, 1):
        assert reply.body == switched(rig.origin.files, reply.rung, number)
        assert reply.body.endswith(rig.origin.files[f"seg-{reply.rung}-{number}.m4s"][-10_000:])


async def test_a_switched_segment_cannot_be_cached_or_validated_downstream(rig):
    rig.origin.headers = {"Cache-Control": "max-age=99", "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
    reply = await rig.get((await rig.join())(1), {"If-None-Match": "*"})
    assert (reply.status, reply.headers["Cache-Control"]) == (200, "no-store")
    assert not {"ETag", "Last-Modified"} & reply.headers.keys()


@pytest.mark.parametrize(
    ("settings", "asked"),
    [
        ({}, False),
        ({"steer": {"ask_for_cmcd": True}}, True),
        ({"steer": {"link_estimate": "reported"}}, True),
        ({"steer": {"link_estimate": "reported", "ask_for_cmcd": False}}, False),
        ({"trusted_proxies": ["10.0.0.0/8"]}, True),
        ({"trusted_proxies": ["10.0.0.0/8"], "fallback_url": "http://127.0.0.1:1"}, False),
    ],
)
async def test_players_are_asked_for_cmcd_only_where_a_hop_hides_their_links(settings, asked):
    async with rigged(**settings) as rig:
        assert ("ClientDataReporting" in (await rig.get("/manifest.mpd")).text) == asked


async def test_the_init_segment_allows_parameter_sets_in_band(rig):
    reply = await rig.get((await rig.join())(0))
    assert reply.body == rig.origin.files["init-2.mp4"].replace(b"avc1\0", b"avc3\0")
    assert b"avc3" in reply.body


async def test_a_retry_gets_the_same_rung_but_a_seek_back_is_chosen_afresh(rig):
    wanted = [0]
    rig.force(lambda: wanted[0])
    url = await rig.join()
    await rig.get(url(1))
    wanted[0] = 2
    assert (await rig.get(url(1))).rung == 0
    for number in (2, 3, 4):
        await rig.get(url(number))
    assert (await rig.get(url(1))).rung == 2


async def test_a_retry_after_a_timeout_may_get_a_smaller_rung_but_no_larger_one(rig, monkeypatch):
    monkeypatch.setattr(resumes, "_TIMED_OUT_S", 0)
    rungs = iter([1, 2, 0])
    rig.force(lambda: next(rungs))
    url = await rig.join()
    first, second, third = [(await rig.get(url(1))).rung for _ in range(3)]
    assert (first, second <= 1, third) == (1, True, 0)


async def test_the_hop_to_a_trusted_proxy_is_not_taken_for_the_viewers_link():
    async with rigged(trusted_proxies=["127.0.0.0/8"]) as rig:
        url = await rig.join()
        for number in range(1, 5):
            await rig.get(url(number), {"X-Forwarded-For": "203.0.113.9", "CMCD-Request": "mtp=900"})
        (view,) = rig.proxy.controller.viewers(asyncio.get_running_loop().time())
        assert view.throughput_bps == pytest.approx(900_000, rel=0.2)


async def test_ranges_asked_for_at_once_add_up_to_one_rung(rig):
    rungs = itertools.cycle([1, 0, 2])
    rig.force(lambda: next(rungs))
    url = await rig.join()
    spans = ("0-99", "100-9999", "10000-")
    replies = await asyncio.gather(*(rig.get(url(3), {"Range": f"bytes={span}"}) for span in spans))
    whole = switched(rig.origin.files, 1, 3)
    assert {reply.rung for reply in replies} == {1}
    assert replies[0].body == whole[:100]
    assert replies[2].body == whole[10000:]
    assert replies[1].headers["Content-Range"] == f"bytes 100-9999/{len(whole)}"


async def test_head_gives_the_length_of_what_get_then_sends(rig):
    rungs = itertools.cycle([0, 2])
    rig.force(lambda: next(rungs))
    url = await rig.join()
    head, got = await rig.get(url(1), method="HEAD"), await rig.get(url(1))
    assert (head.body, int(head.headers["Content-Length"])) == (b"", len(got.body))


async def test_viewers_share_one_fetch_and_one_rewrite(rig):
    rig.force(lambda: 1)
    urls = [await rig.join() for _ in range(8)]
    assert len({url(1) for url in urls}) == 8
    replies = await asyncio.gather(*(rig.get(url(1)) for url in urls))
    assert {reply.body for reply in replies} == {switched(rig.origin.files, 1, 1)}
    assert len(rig.origin.asked("seg-1-1.m4s")) == 1
    (answer,) = rig.proxy.upstream.cache._slots[f"{rig.origin.url}/seg-1-1.m4s", "", False]
    ((parts, *_),) = answer.derived.values()
    # The media bytes are views of what the origin sent.
    assert sum(len(part) for part in parts if isinstance(part, bytes)) < 1000
    assert (
        sum(len(part) for part in parts if any(getattr(part, "obj", 0) is c for c in answer.chunks)) > 58_000
    )


async def test_an_mpd_is_parsed_once_for_each_version(rig, monkeypatch):
    from steadycast.server.titles import documents

    parsed, read = [], documents.read_document
    monkeypatch.setattr(documents, "read_document", lambda *given: parsed.append(1) or read(*given))
    await asyncio.gather(*(rig.join(f"/manifest.mpd?signature={at}") for at in range(5)))
    assert len(parsed) == 1
    rig.origin.files["manifest.mpd"] += b"<!-- again -->"
    await rig.join()
    assert len(parsed) == 2


@pytest.mark.parametrize("fault", ["missing", "error", "garbage", "cut at a box", "reset", "html"])
async def test_a_bad_rung_gives_way_to_the_one_below(rig, fault):
    rig.force(lambda: 1)
    name, files = "seg-1-1.m4s", rig.origin.files
    if fault in ("missing", "error"):
        rig.origin.answer(name, status=404 if fault == "missing" else 500)
    elif fault == "reset":
        rig.origin.break_off(name, sent_bytes=30_000)
    else:
        files[name] = {
            "garbage": files[name][5000:],
            "cut at a box": files[name][:-1],
            "html": b"<html>Oops",
        }[fault]
    url = await rig.join()
    reply = await rig.get(url(1))
    assert (reply.status, reply.body) == (200, switched(files, 0, 1))
    assert rig.tally.fallbacks["rung_failed"] == 1
    assert (await rig.get(url(2))).rung != 1
    assert (await rig.get((await rig.join())(2))).rung == 1, (
        "one viewer's failure does not bar a rung for others"
    )


async def test_a_segment_that_is_short_in_every_rung_is_an_error_and_is_not_kept(rig):
    whole = dict(rig.origin.files)
    rig.origin.files |= {f"seg-{rung}-1.m4s": whole[f"seg-{rung}-1.m4s"][:-9] for rung in range(3)}
    url = await rig.join()
    assert (await rig.get(url(1))).status == 502
    rig.origin.files = whole
    reply = await rig.get(url(1))
    assert reply.body == switched(whole, reply.rung, 1)


async def test_a_rung_without_an_init_segment_is_left_out(rig):
    del rig.origin.files["init-2.mp4"]
    url = await rig.join()
    assert "seg-1-" in url(1)
    assert (await rig.get(url(1))).status == 200


async def test_a_segment_that_no_rung_has_is_404(rig):
    assert (await rig.get((await rig.join())(SEGMENTS + 1))).status == 404


async def test_segments_that_cannot_be_rewritten_pass_through_and_later_viewers_get_hints(rig):
    for rung in range(3):
        rig.origin.files[f"seg-{rung}-1.m4s"] = b"not MP4 at all %d" % rung
    url = await rig.join()
    reply = await rig.get(url(1))
    assert (reply.status, reply.body) == (200, b"not MP4 at all 2")
    assert rig.tally.fallbacks["unspliced"] == 1
    assert (await rig.get("/manifest.mpd")).headers["Steadycast-Treatment"] == "hint;cause=unspliced"
    await rig.get(url(2))
    assert (await rig.get("/manifest.mpd")).headers["Steadycast-Treatment"].startswith("switch")


async def test_one_viewer_cannot_turn_switching_off_by_asking_for_another_file(rig):
    reply = await rig.get((await rig.join())(1).replace("seg-2-1.m4s", "manifest.mpd"))
    assert reply.body == rig.origin.files["manifest.mpd"]
    assert (await rig.get("/manifest.mpd")).headers["Steadycast-Treatment"].startswith("switch")


async def test_a_slow_segment_is_streamed_before_the_origin_has_finished(rig):
    rig.force(lambda: 2)
    body, finish = rig.origin.files["seg-2-1.m4s"], asyncio.Event()

    async def slow(request):
        response = web.StreamResponse(headers={"Content-Length": str(len(body))})
        await response.prepare(request)
        await response.write(body[:50_000])
        await finish.wait()
        await response.write(body[50_000:])
        return response

    rig.origin.scripts["seg-2-1.m4s"] = slow
    async with rig.client.get(rig.url((await rig.join())(1))) as response:
        start = await response.content.readexactly(40_000)
        finish.set()
        assert start + await response.read() == switched(rig.origin.files, 2, 1)


async def test_an_origin_that_breaks_off_late_breaks_the_response_and_the_retry_gets_another_rung(rig):
    rig.force(lambda: 2)
    rig.origin.break_off("seg-2-1.m4s", sent_bytes=100_000, pause_s=1.5)
    url = await rig.join()
    with pytest.raises(aiohttp.ClientPayloadError):
        await rig.get(url(1))
    retry = await rig.get(url(1))
    assert retry.rung != 2
    assert retry.body == switched(rig.origin.files, retry.rung, 1)


@pytest.mark.parametrize("method", ["viewer", "report", "choose", "begin", "delivered", "tick"])
async def test_the_video_plays_on_when_the_controller_raises(rig, method):
    def broken(*arguments):
        raise ZeroDivisionError

    setattr(rig.proxy.controller, method, broken)
    url = await rig.join()
    for number in (1, 2, 3):
        reply = await rig.get(url(number) + "?CMCD=bl%3D4000")
        assert reply.body == switched(rig.origin.files, reply.rung, number)
    await until(lambda: rig.tally.fallbacks["controller_error"])


async def test_urls_outlive_the_proxy_that_gave_them_out(rig):
    url = await rig.join("/manifest.mpd?max_height=360&viewer=tv")
    async with rigged(origin=rig.origin) as other:
        other.force(lambda: 0)
        reply = await other.get(url(4).replace(rig.server.url, other.server.url))
        assert (reply.rung, reply.body) == (0, switched(rig.origin.files, 0, 4))
        (session,) = other.proxy.sessions.by_ticket.values()
        assert (session.ticket.label, session.ticket.caps.max_height) == ("tv", 360)


async def test_urls_still_play_after_a_restart_when_the_mpd_is_gone(rig, tmp_path):
    url = await rig.join()
    del rig.origin.files["manifest.mpd"]
    async with rigged(origin=rig.origin) as other:
        reply = await other.get(url(4).replace(rig.server.url, other.server.url))
        assert reply.body == switched(rig.origin.files, reply.rung, 4)
    async with rigged(origin=rig.origin, measure={"enabled": False, "store_dir": tmp_path}) as other:
        reply = await other.get(url(4).replace(rig.server.url, other.server.url))
        assert reply.body == rig.origin.files["seg-2-4.m4s"]
        assert other.tally.fallbacks["unknown_segment"] == 1


@pytest.mark.parametrize(
    ("query", "headers"),
    [
        ("?CMCD=bl%3D7300%2Cmtp%3D900", {}),
        ("", {"CMCD-Request": "bl=7300,mtp=900"}),
        ("?CMCD=bl%3D%287300%3Bv%201000%3Ba%29%2Cv%3D2", {}),
        ("", {"CMCD-Request": 'nor="a,b",bl=(7300;v)', "CMCD-Session": "v=2"}),
    ],
)
async def test_the_reported_buffer_reaches_the_controller_and_not_the_origin(rig, query, headers):
    url = await rig.join()
    for number in range(1, 6):
        await rig.get(url(number))
    await rig.get(url(6) + query, headers)
    (view,) = rig.proxy.controller.viewers(asyncio.get_running_loop().time())
    assert view.decision.buffer_s == pytest.approx(7.3, abs=0.05)
    assert not any("CMCD" in request.raw_path + str(list(request.headers)) for request in rig.origin.requests)


@pytest.mark.parametrize(
    "cmcd", ["", "%", "%ff%fe", "bl%3D-1", "bl%3D1e999", "bl=(", '"', "," * 5000, "bl%3D%00"]
)
async def test_malformed_cmcd_never_fails_a_request(rig, cmcd):
    url = await rig.join()
    assert (await rig.get(f"{url(1)}?CMCD={cmcd}")).status == 200
    assert (await rig.get(url(2), {"CMCD-Request": cmcd})).status == 200
    assert not any(request.query_string for request in rig.origin.requests)
    assert rig.tally.fallbacks["controller_error"] == 0


async def test_a_token_that_the_player_adds_goes_with_every_rung(rig):
    rig.force(lambda: 0)
    await rig.get((await rig.join())(1) + "?token=a%2Fb+c&CMCD=su&x")
    assert rig.origin.asked("seg-0-1.m4s")[0].raw_path == "/seg-0-1.m4s?token=a%2Fb+c&x"


async def test_viewers_beyond_the_limit_play_unsteered():
    async with rigged(limits={"viewers": 1}) as rig:
        first, second = await rig.join(), await rig.join()
        await rig.get(first(1))
        assert (await rig.get(second(1))).rung == 0
        late = await rig.get("/manifest.mpd")
        assert late.headers["Steadycast-Treatment"] == "pass;cause=viewer_limit"
        assert late.body == rig.origin.files["manifest.mpd"]
        assert (len(rig.proxy.sessions), len(rig.proxy.controller)) == (1, 1)


async def test_titles_beyond_the_limit_play_unsteered():
    async with rigged(limits={"titles": 2}) as rig:
        replies = [await rig.get(f"/{name}/manifest.mpd") for name in "abca"]
        treatments = [reply.headers["Steadycast-Treatment"].partition(";")[0] for reply in replies]
        assert treatments == ["switch", "switch", "pass", "switch"]
        assert rig.tally.fallbacks["title_limit"] == 1


async def test_videos_named_by_a_query_are_different_titles_but_signatures_are_not(rig):
    async def by_query(request):
        mpd = rig.origin.files["manifest.mpd"].replace(b'"seg-', f'"{request.query["id"]}/seg-'.encode())
        return web.Response(body=mpd.replace(b'.m4s"', f'.m4s?key={request.query["key"]}"'.encode()))

    rig.origin.scripts["manifest.mpd"] = by_query
    for query in ("id=1&key=a", "id=1&key=b", "id=2&key=a"):
        await rig.join(f"/manifest.mpd?{query}")
    assert (len(rig.proxy.library.ladders), len(rig.proxy.library.titles)) == (3, 2)


async def test_idle_viewers_and_titles_are_forgotten_and_come_back_when_asked_for(rig):
    url = await rig.join()
    await rig.get(url(1))
    proxy, later_s = rig.proxy, asyncio.get_running_loop().time() + 1000
    proxy.sessions.sweep(later_s)
    proxy.library.sweep(later_s)
    assert not (
        proxy.sessions.by_ticket or proxy.sessions.by_id or proxy.library.ladders or proxy.library.titles
    )
    assert "Steadycast-Representation" in (await rig.get(url(2))).headers


async def test_decisions_are_logged_and_throughput_is_exported_as_a_trace(tmp_path):
    from steadycast.replay.traces.reader import read_trace

    log, folder = tmp_path / "decisions.jsonl", tmp_path / "traces"
    async with rigged(decision_log=log, export_traces=folder, groups={"by": "url"}) as rig:
        url = await rig.join("/manifest.mpd?group=../up&viewer=%22a%0A")
        rungs = []
        for number in range(1, 5):
            rungs.append((await rig.get(url(number))).rung)
            await asyncio.sleep(0.1)
            await rig.proxy.journal.flush()
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert [(line["segment"], int(line["sent"])) for line in lines] == list(enumerate(rungs))
    assert {(line["label"], line["group"]) for line in lines} == {('"a\n', "../up")}
    assert all(line["reason"] and line["peak_bps"] > 0 for line in lines)
    (trace,) = folder.iterdir()
    assert read_trace(trace).mean_bps > 1e6
