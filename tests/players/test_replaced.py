"""An on-demand title that is encoded again under the same file names."""

import pytest

from tests.players.native import new_ffmpeg
from tests.players.stage import proxied
from tests.players.streams import make_stream
from tests.server.rig import origin_server

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.mark.parametrize(
    "names", [("number", "flat-top"), ("sidx", "sidx-flat-top")], ids=["files", "ranges"]
)
async def test_the_next_viewer_gets_every_picture_of_the_new_encoding(studio, names):
    streams = [make_stream(studio, name) for name in names]
    async with origin_server() as origin, proxied(origin.url) as stage:
        origin.headers = {"Cache-Control": "no-cache"}
        for stream in streams:
            origin.files = {path.name: path.read_bytes() for path in stream.mpd.parent.iterdir()}
            if names[0] == "number":  # the other's states where each index lies
                origin.files["manifest.mpd"] = streams[0].mpd.read_bytes()
            stage.named.clear()
            frames = await new_ffmpeg(f"{stage.url}/manifest.mpd")
            named = list(stage.named.values())
            assert len(set(named)) == 4
            assert [frame.md5 for frame in frames] == [frame.md5 for frame in stream.pictures(named)]
    assert stage.fallbacks == {}
