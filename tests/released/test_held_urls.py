"""A viewer who got its MPD from the release plays on after an upgrade, on a proxy that never saw it."""

import functools
import json
import subprocess

import pytest

from tests import needs
from tests.released import outside, playing
from tests.released.outside import KEPT, RUNGS, SEGMENTS

HELD = json.loads((KEPT / "urls.json").read_text())
FRAMES = 12  # in a segment


def pictures(video):
    options = "-v error -i - -noautoscale -fps_mode passthrough -f framemd5 -"
    done = subprocess.run([needs.program("ffmpeg"), *options.split()], input=video, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return [line.split()[-1] for line in done.stdout.splitlines() if line.startswith(b"0,")]


@functools.cache
def pictures_of(rung):
    return pictures((KEPT / f"media/ranged/{rung}.mp4").read_bytes())


def at_origin(address):
    path, span = address
    body = (KEPT / "media").joinpath(*path.split("/")[-2:]).read_bytes()
    first, _, last = (span or "bytes=0-").removeprefix("bytes=").partition("-")
    return body[int(first) : int(last) + 1 if last else None]


@pytest.fixture
async def proxy(tmp_path):
    # A slow start and a fast link, so that the viewer changes rung.
    async with (
        outside.origin(tmp_path) as url,
        outside.proxy(url, tmp_path, "control.initial_bps=1000") as running,
    ):
        yield running


async def test_switched_segments_decode_under_the_init_segment_that_the_viewer_holds(proxy):
    for name in ("templated", "capped", "segment-base"):
        ((shown, (init, *media)),) = (one for one in HELD[name].items() if one[0] in RUNGS)
        answers = [await playing.fetch(proxy, address) for address in media]
        sent = [headers["Steadycast-Representation"] for headers, _ in answers]
        assert max(sent) <= shown
        expected = [one for at, rung in enumerate(sent) for one in pictures_of(rung)[at * FRAMES :][:FRAMES]]
        assert len(expected) == SEGMENTS * FRAMES
        segments = b"".join(body for _, body in answers)
        assert pictures((KEPT / f"init-{name}.mp4").read_bytes() + segments) == expected, name
        assert pictures((await playing.fetch(proxy, init))[1] + segments) == expected, name
    viewer = await playing.viewer_after(proxy, "ann", SEGMENTS)
    assert (viewer["label"], viewer["group"]) == ("ann", "hall")


async def test_hinted_video_and_audio_are_the_origins_bytes(proxy):
    audio = HELD["templated"]["3"]
    for addresses in (audio, *HELD["hinted"].values(), *HELD["hinted-segment-base"].values()):
        for address in addresses:
            assert (await playing.fetch(proxy, address))[1] == at_origin(address), address
    headers, _ = await playing.fetch(proxy, HELD["hinted"]["0"][1])
    assert "mb=" in headers["CMSD-Dynamic"]
