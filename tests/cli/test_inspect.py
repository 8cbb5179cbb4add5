"""`steadycast inspect`."""

import asyncio
import json
import shutil
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from steadycast.cli.inspect import command
from steadycast.errors import SteadycastError
from steadycast.testbed.origin import serve_origin
from tests.formats.mpds import TEMPLATE, mpd, period, rung, video
from tests.players.hls_streams import make_hls
from tests.players.stage import staged
from tests.players.streams import make_stream
from tests.players.studio import studio
from tests.server.cdn import Cdn, in_cookie
from tests.server.rig import origin_server

__all__ = ["studio"]


def inspect(*arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, [str(one) for one in arguments], catch_exceptions=False).stdout


def sets(*arguments):
    return json.loads(inspect(*arguments, "--json"))["adaptation_sets"]


def outcomes(*arguments):
    return [f"{one['treatment']};cause={one['cause']}" for one in sets(*arguments)]


def test_it_names_each_sets_treatment_reason_and_rungs(studio):
    lines = inspect(make_stream(studio, "number").mpd).splitlines()
    assert lines[:2] == ["period 0, set 0 (video): switch", "  the rungs are aligned and of one codec"]
    assert lines[2].split()[:5] == ["0", "100", "kbit/s", "96x54", "avc1.42c00a"]
    assert lines[6] == "period 0, set 1 (audio): pass"


def test_json_has_every_kind_of_set(studio):
    found = sets(make_stream(studio, "extras").mpd)
    assert sorted((one["kind"], one["cause"], one["confirmed"]) for one in found) == [
        ("audio", "not_video", True),
        ("image", "not_video", True),
        ("text", "not_video", True),
        ("video", "aligned", True),
        ("video", "trick_mode", True),
    ]
    assert [one["height"] for one in found[0]["representations"]] == [54, 72, 90, 108]


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("sidx", "switch;cause=aligned"),
        ("hevc", "switch;cause=aligned"),
        ("open-hevc", "hint;cause=open_gop"),
        ("depths", "hint;cause=mixed_pictures"),
        ("clearkey", "switch;cause=aligned"),
        ("webm", "hint;cause=container"),
    ],
)
async def test_a_file_and_a_url_foretell_what_the_proxy_does(studio, name, outcome):
    path = make_stream(studio, name).mpd
    async with staged(path.parent) as stage:
        for location in (path, f"{stage.origin_url}/manifest.mpd"):
            assert (await asyncio.to_thread(outcomes, location))[0] == outcome
        assert await stage.treatment("/manifest.mpd") == outcome


def test_it_finds_an_open_gop_that_the_mpd_denies(studio):
    path = make_stream(studio, "open-h264").mpd
    assert 'startWithSAP="1"' in path.read_text()
    assert outcomes(path) == ["hint;cause=open_gop"]


def test_a_rung_with_a_bad_init_is_said_to_be_left_out(studio, tmp_path):
    folder = shutil.copytree(make_stream(studio, "clocks").mpd.parent, tmp_path / "a b%20#ü")
    (folder / "v1.mp4").write_bytes(b"")
    (found,) = sets(folder / "manifest.mpd")
    assert (found["treatment"], found["confirmed"]) == ("switch", True)
    assert found["reason"].endswith("left out: Representation v1: there is no moov box")


def test_segments_that_cannot_be_rewritten_are_found_unless_another_rung_stands_in(studio, tmp_path):
    folder = shutil.copytree(make_stream(studio, "clocks").mpd.parent, tmp_path / "title")
    for spoilt, outcome in (("v0-*", "switch;cause=aligned"), ("v?-*", "hint;cause=unspliced")):
        for path in folder.glob(spoilt):
            path.write_bytes(path.read_bytes().replace(b"tfdt", b"free"))
        assert outcomes(folder / "manifest.mpd") == [outcome]


async def test_another_server_is_asked_only_when_it_is_named_as_an_origin(studio, tmp_path):
    source = make_stream(studio, "clocks").mpd
    async with serve_origin(source.parent) as other, serve_origin(tmp_path) as origin:
        path, url = tmp_path / "a.mpd", f"{origin.url}/a.mpd"
        path.write_text(source.read_text().replace("<Period>", f"<BaseURL>{other.url}/</BaseURL><Period>"))
        (offline,) = await asyncio.to_thread(sets, path)
        assert (offline["treatment"], offline["confirmed"], offline["needs_origins"]) == (
            "switch",
            False,
            [other.url],
        )
        assert await asyncio.to_thread(outcomes, url) == ["pass;cause=other_host"]
        assert other.requests == {}
        assert await asyncio.to_thread(outcomes, url, "--extra-origin", other.url) == ["switch;cause=aligned"]


def test_control_characters_in_an_mpd_do_not_reach_the_terminal(tmp_path):
    (path := tmp_path / "a.mpd").write_bytes(mpd(period(video(TEMPLATE, [rung(360, id="a&#x9b;2J[red]é")]))))
    assert "a\\x9b2J[red]é" in inspect(path)


async def test_a_missing_url_is_named_without_its_secret():
    async with serve_origin() as origin:
        with pytest.raises(SteadycastError, match=rf"^{origin.url}/a.mpd: the origin answered 404$"):
            await asyncio.to_thread(inspect, f"{origin.url}/a.mpd?token=secret")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"", "is empty"),
        (b"#EXTM3U\n", "lists no variants and no segments"),
        (b"<a>\n<b></a>", "line 2"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.mpd").write_bytes(content)
    with pytest.raises(SteadycastError, match=f"a.mpd: .*{message}"):
        inspect(tmp_path / "a.mpd")


def test_the_program_reports_a_bad_file_in_one_line_with_status_2(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "steadycast", "inspect", tmp_path], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (
        2,
        "",
        f"steadycast: {tmp_path}: it is not a file\n",
    )


async def test_it_names_the_headers_that_stop_caching_and_measuring(tmp_path):
    async def stops(*arguments):
        (one,) = await asyncio.to_thread(sets, url, *arguments)
        assert one["treatment"] == "switch"
        return one["not_cached_for"], one["not_measured_for"]

    (config := tmp_path / "s.toml").write_text("[credentials]\nharmless_headers = ['X-Key']")
    async with origin_server() as origin:
        url = f"{origin.url}/manifest.mpd"
        assert await stops("-H", "CF-Ray: 1") == await stops("-H", "X-Key: 1", "--config", config) == ([], [])
        assert await stops("-H", "X-Key: sesame") == (["x-key"], ["x-key"])
        text = await asyncio.to_thread(inspect, url, "-H", "X-Key: sesame")
        assert "credentials stop measuring: the header x-key" in text and "sesame" not in text
        cdn = Cdn(origin, in_cookie, r"\.mpd", lambda response: response.set_cookie("pass", cdn.token()))
        assert await stops() == (["cookie"], [])
        cdn.open_to_all = "$^"
        for arguments in ([], ["-H", "sesame"]):
            with pytest.raises(SteadycastError, match="--header") as caught:
                await asyncio.to_thread(inspect, url, *arguments)
            assert "sesame" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "video"),
    [
        ("fmp4-discontinuity", ["switch;cause=aligned"] * 2),
        ("ts-aes", ["switch;cause=aligned"]),
        ("ts-aes-renumbered", ["hint;cause=encrypted"]),
    ],
)
def test_a_playlist_gives_the_same_json(studio, name, video):
    found = sets(make_hls(studio, name) / "master.m3u8")
    videos = [one for one in found if one["kind"] == "video"]
    assert [f"{one['treatment']};cause={one['cause']}" for one in videos] == video
    assert all(one["confirmed"] for one in found)
    assert [one["id"] for one in videos[0]["representations"]] == [f"{at}.m3u8" for at in range(4)]
    assert found[0].keys() == sets(make_stream(studio, "number").mpd)[0].keys()


def test_a_playlist_without_its_variants_is_judged_alone(studio, tmp_path):
    (one, _) = sets(shutil.copy(make_hls(studio, "ts") / "master.m3u8", tmp_path))
    assert (one["treatment"], one["confirmed"]) == ("switch", False)
