"""`steadycast demo`, as a user runs it. Short files of the user's stand in for the built-in titles."""

import asyncio
import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys

import aiohttp
import pytest
from rich.console import Console

from steadycast.demo.console import claim
from steadycast.quality.curves.table import parse_table
from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.testbed.browser import open_browser
from steadycast.testbed.scripts import DASHJS_PUBLIC_URL, player_script
from steadycast.testbed.viewer import Viewer
from tests import needs

AWKWARD = "<img src=x> [bold]é $1"
LABELS = [f"img-src-x-bold-1-{number}" for number in (1, 2, "3-hls")]
FREE_PORTS = [word for option in ("--listen", "--admin", "--page") for word in (option, "127.0.0.1:0")]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    sources = ["-f", "lavfi", "-i", "testsrc2=s=160x90:d=2", "-f", "lavfi", "-i", "sine=d=2"]
    subprocess.run([find_ffmpeg().path, "-v", "error", *sources, folder / f"{AWKWARD}.mp4"], check=True)
    return folder


@contextlib.asynccontextmanager
async def demo(home, *arguments, **variables):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "steadycast", "demo", *arguments),
        cwd=home,
        env={**os.environ, "XDG_CACHE_HOME": str(home / "cache"), "COLUMNS": "200", **variables},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        async with asyncio.timeout(240):
            yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await process.wait()


async def announced(process):
    urls = {}
    while "Metrics" not in urls:
        line = (await process.stdout.readline()).decode()
        assert line, (await process.stderr.read()).decode()
        if found := re.match(r"\s*(\S.*?)\s+(http://\S+)", line):
            urls[found[1]] = found[2]
    return urls


async def ended(process):
    output, log = (text.decode() for text in await process.communicate())
    assert "Traceback" not in log
    with pytest.raises(ProcessLookupError):  # the proxy has gone too
        os.killpg(process.pid, 0)
    return process.returncode, output, log


async def test_the_page_plays_beside_every_viewer_and_ctrl_c_stops_everything(home):
    needs.program("chromium"), needs.program("npm")
    players = home / "cache" / "steadycast" / "players"
    players.mkdir(parents=True, exist_ok=True)
    shutil.copy(await player_script("dashjs"), players)
    async with demo(home, f"{AWKWARD}.mp4", *FREE_PORTS) as process, open_browser() as browser:
        urls = await announced(process)
        page, errors = await browser.chromium.new_page(), []
        page.set_default_timeout(90_000)
        page.on("pageerror", errors.append)
        await page.goto(urls["Watch"])
        await page.wait_for_function(  # round the loop
            "[...document.querySelectorAll('video')].filter((one) => one.currentTime > 2.5).length === 2"
        )
        await page.wait_for_function("document.querySelectorAll('article .trace').length === 6")
        for side in (page.locator("#without"), page.locator("#with")):
            assert await side.locator("h3").all_inner_texts() == LABELS
            assert all(30 < int(text) <= 100 for text in await side.locator("article b").all_inner_texts())
            assert re.fullmatch(r"\d+p, rung \d of 5, VMAF \d+", await side.locator(".rung").inner_text())
        before, gain, after = await page.locator(".headline b, #with .gain").all_inner_texts()
        assert float(gain.replace("−", "-")) == pytest.approx(float(after) - float(before))
        # Only one side's viewers reach the proxy, and one of the page's two players.
        status = await (await page.request.get(urls["Status"] + "api/viewers")).json()
        assert sorted(one["label"][:7] for one in status["viewers"]) == ["browser", *["img-src"] * 3]
        assert {one["mode"] for one in status["viewers"]} == {"steered"}
        assert await page.locator("#guests").is_hidden()
        guest = asyncio.create_task(Viewer(urls["Any player"] + "?viewer=mine").watch(60))
        await page.locator("#guests h3", has_text="mine").wait_for()
        guest.cancel()
        assert await page.locator("#titles button").all_inner_texts() == [AWKWARD]
        assert (errors, await page.locator("img").count()) == ([], 0)

        os.killpg(process.pid, signal.SIGINT)
        status, output, _ = await ended(process)
        await page.get_by_text("The demo has stopped").wait_for()
    assert status == 0
    assert "Measured at the built-in viewers" in output
    shutil.rmtree(players)


async def test_a_timed_run_ends_with_a_summary_and_the_next_reuses_its_video(home):
    arguments = [f"{AWKWARD}.mp4", *FREE_PORTS, "--viewers", "1"]
    async with demo(home, *arguments, "--duration", "3", PATH="") as process:
        status, output, _ = await ended(process)
    vmafs = re.search(r"img-src-x-bold-1 +\S+ → \S+ +(\S+) → (\S+)", output).groups()
    assert status == 0
    assert int(re.search(r"After (\d+) s, QoE is \S+ without Steadycast and \S+ with it", output)[1]) <= 5
    assert all(30 < float(vmaf) <= 100 for vmaf in vmafs)

    async with demo(home, *arguments, PATH="") as process, aiohttp.ClientSession() as http:
        urls = await announced(process)
        async with http.get(urls["Any player"].replace(".mpd", ".quality.json")) as response:
            qualities = [row.quality[0] for row in parse_table(await response.read()).ladders[0].rows]
        async with http.get(urls["with sound"]) as response:
            assert 'contentType="audio"' in await response.text()
        async with http.get(urls["Watch"] + "dash.js", allow_redirects=False) as response:
            assert response.headers["Location"] == DASHJS_PUBLIC_URL  # there is no npm on this PATH
        process.terminate()
        status, _, log = await ended(process)
    assert status == 0
    assert "Encoding" not in log
    assert qualities[0] < qualities[-1]


async def test_a_port_that_is_asked_for_and_taken_is_named(home):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        async with demo(home, *FREE_PORTS, "--page", address) as process:
            status, _, log = await ended(process)
    assert status == 2
    assert f"--page: cannot listen on {address}" in log


def test_a_default_port_that_is_taken_gives_way(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert claim("--admin", None, f"127.0.0.1:{taken.getsockname()[1]}", Console()) == ("127.0.0.1", 0)
    assert "is taken" in capsys.readouterr().out
