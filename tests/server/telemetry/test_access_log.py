import asyncio
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from steadycast.server.origin.allowed import AllowedOrigins
from steadycast.server.origin.signatures import Signatures
from steadycast.server.telemetry import log_file
from steadycast.server.telemetry.access_lines import (
    Access,
    combined_line,
    json_line,
    path_without_tokens,
    site_of,
)
from tests.server.rig import rigged, until

COMBINED = re.compile(
    r'(\S+) - - \[\d\d/[A-Z][a-z]{2}/\d{4}(?::\d\d){3} \+0000\] "([^"]*)" (\d{3}) (\d+) "([^"]*)" "([^"]*)"'
    r' (\S+) "([^"]*)" (\S+) \d+\.\d{3}\n'
)


def entries(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


async def test_json_names_the_viewer_the_rung_and_the_cache_and_no_token(tmp_path):
    log = tmp_path / "access.log"
    settings = {"access_log": {"path": log, "format": "json"}, "titles": {"ignore": ["^/t/[^/]+"]}}
    headers = {"Referer": "https://ann:SECRET@shop.invalid/w/SECRET?t=SECRET", "X-Forwarded-For": "192.0.2.7"}
    async with rigged(trusted_proxies=["127.0.0.1/32"], **settings) as rig:
        rig.force(lambda: 1)
        url = await rig.join("/t/SECRET/manifest.mpd?token=SECRET&viewer=Ann", headers)
        sent = await rig.get(url(1) + "?token=SECRET", headers)
        (viewer,) = rig.proxy.sessions.by_id
        await rig.get("/nothing")
    manifest, segment, missing = entries(log)
    assert "SECRET" not in log.read_text() and "_steadycast" not in log.read_text()
    assert (manifest["path"], manifest["kind"], manifest["cache"]) == ("/manifest.mpd", "manifest", "miss")
    assert {**segment, "time": 0, "duration_s": 0, "user_agent": ""} == {
        "version": 1,
        "time": 0,
        "address": "192.0.2.7",
        "method": "GET",
        "path": "/seg-2-1.m4s",
        "protocol": "HTTP/1.1",
        "status": 200,
        "sent_bytes": len(sent.body),
        "complete": True,
        "duration_s": 0,
        "kind": "switched",
        "viewer": viewer,
        "label": "Ann",
        "rung": "1",
        "cache": "miss",
        "referer": "https://shop.invalid/",
        "user_agent": "",
    }
    assert (missing["status"], missing["viewer"], missing["address"]) == (404, None, "127.0.0.1")


async def test_combined_has_each_of_a_run_of_requests_and_tokens_when_asked(tmp_path):
    log = tmp_path / "access.log"
    async with rigged(access_log={"path": log, "tokens": True}) as rig:
        rig.force(lambda: 0)
        url = await rig.join("/manifest.mpd?token=SECRET")
        for number in (1, 1, 2, 2):
            await rig.get(url(number))
    lines = [COMBINED.fullmatch(line) for line in log.read_text().splitlines(keepends=True)]
    assert lines[0][2] == "GET /manifest.mpd?token=SECRET HTTP/1.1"
    assert [line.group(8, 9) for line in lines[1:]] == [("0", "miss"), ("0", "hit")] * 2


async def test_a_broken_body_and_a_player_that_left_are_logged(tmp_path):
    log = tmp_path / "access.log"
    async with rigged(access_log={"path": log, "format": "json"}) as rig:
        rig.origin.break_off("seg-2-1.m4s", sent_bytes=5000)
        rig.origin.scripts["slow"] = lambda request: asyncio.sleep(60)
        await rig.raw(b"GET /seg-2-1.m4s HTTP/1.1\r\nHost: a\r\n\r\n")
        _, writer = await asyncio.open_connection(*rig.server.listen)
        writer.write(b"GET /slow HTTP/1.1\r\nHost: a\r\n\r\n")
        await until(lambda: rig.origin.asked("slow"))
        writer.close()
        await until(lambda: log.read_text().count("\n") == 2)
    assert [(one["status"], one["complete"]) for one in entries(log)] == [(200, False), (499, False)]


@pytest.mark.parametrize(
    ("target", "logged"),
    [
        ("/_steadycast/TICKET/p/0/a/b.m4s?x=1", "/a/b.m4s"),
        ("/_steadycast/TICKET", "/_steadycast/"),
        ("/_steadycast/TICKET/p?a/b/c/d", "/_steadycast/"),
        ("/video/_steadycast/TICKET/p/0/b.m4s", "/video/_steadycast/-/p/0/b.m4s"),
        ("http://ann:pw@host.invalid/a.mpd?t=1", "/a.mpd"),
        ("/exp=9~acl=%2f*~hmac=abc/a.mpd", "/exp=9~acl=%2f*~hmac=-/a.mpd"),
        ("/a.mpd;jsessionid=ABC", "/a.mpd;jsessionid=-"),
        ("/eyJhbGciOiJIUzI1NiJ9.e30.c2ln/a.mpd", "/-/a.mpd"),
        ("/a.ism/dash/a-video=100000-0.dash", "/a.ism/dash/a-video=100000-0.dash"),
    ],
)
def test_a_path_loses_its_tokens(target, logged):
    assert path_without_tokens(target, Signatures((), AllowedOrigins(["http://127.0.0.1:1"]))) == logged


def test_a_referer_that_is_no_url_is_left_out():
    assert (site_of("token=abc"), site_of("http://a.invalid?t=1")) == ("", "http://a.invalid/")


@pytest.mark.parametrize(
    "text", ['a" 200 "\\', "a\r\nb\x1b[2J\u2028", "\udcff\ud800", "😀" * 9000, "x" * 9000], ids=range(5)
)
def test_users_text_stays_in_its_field_and_a_line_fits_one_write(text):
    texts = dict.fromkeys(("method", "path", "label", "rung", "referer", "user_agent"), text)
    fixed = {"address": "f" * 99, "protocol": "HTTP/1.1", "kind": "preflight", "viewer": "0" * 16}
    numbers = {"time": 2e9, "status": 200, "sent_bytes": 10**12, "complete": False, "duration_s": 1e5}
    one = Access(**texts, **fixed, **numbers, cache="revalidated")
    assert COMBINED.fullmatch(combined_line(one).decode("ascii"))
    assert text.encode(errors="replace").decode().startswith(json.loads(json_line(one))["user_agent"])
    for line in (combined_line(one), json_line(one)):
        assert len(line) <= log_file.LONGEST_LINE_BYTES and line[:-1].decode("ascii").isprintable()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
async def test_a_full_disk_loses_lines_and_no_video(caplog):
    async with rigged(access_log={"path": "/dev/full"}) as rig:
        url = await rig.join()
        await until(lambda: rig.tally.lost_log_lines == 1)
        assert (await rig.get(url(1))).status == 200
    assert "is losing lines: No space left on device" in caplog.text


async def test_a_pipe_that_nobody_reads_loses_lines_and_no_video(tmp_path, monkeypatch):
    monkeypatch.setattr(log_file, "_MOST_WAITING_LINES", 5)
    monkeypatch.setattr(log_file, "_EVERY_S", 0.001)
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        async with rigged(access_log={"path": pipe}) as rig:
            for _ in range(100):
                assert (await rig.get(f"/{'x' * 2000}/init-0.mp4")).status == 200
            await until(lambda: rig.tally.lost_log_lines)
        written = reader.read().decode().splitlines(keepends=True)
    assert all(map(COMBINED.fullmatch, written)) and len(written) + rig.tally.lost_log_lines == 100


WRITER = """
import sys, pathlib
from steadycast.server.telemetry.log_file import LogFile, open_to_append
log = LogFile(open_to_append(pathlib.Path(sys.argv[1])), print)
for _ in range(500):
    log.add(sys.argv[2].encode() * 1500 + b"\\n")
log.close()
"""


@pytest.mark.parametrize("to_pipe", [False, True])
def test_lines_of_several_processes_do_not_mix(tmp_path, to_pipe):
    path, (ours, theirs) = tmp_path / "log", os.pipe()
    command = [sys.executable, "-c", WRITER, "-" if to_pipe else path]
    writers = [subprocess.Popen([*command, letter], stdout=theirs) for letter in "abc"]
    os.close(theirs)
    with open(ours) as pipe:
        piped = pipe.read()
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    assert sorted((piped if to_pipe else path.read_text()).split()) == [
        letter * 1500 for letter in "abc" for _ in range(500)
    ]
