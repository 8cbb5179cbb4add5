"""Media3 and AVPlayer, as far as their requests go. No decoder of theirs is involved."""

import shlex
from itertools import groupby

import aiohttp
import pytest

from tests.players.scripted import AvPlayer, Media3
from tests.players.stage import staged
from tests.players.streams import make_stream
from tests.players.studio import FRAMEMD5, ffmpeg, read_framemd5, top_boxes


def pictures(folder, data):
    (folder / "played.mp4").write_bytes(data)
    return [frame.md5 for frame in read_framemd5(ffmpeg(f"-threads 1 -i played.mp4 {FRAMEMD5} -", folder))]


def media_of(chunk):
    return b"".join(box for kind, box in top_boxes(chunk) if kind in (b"moof", b"mdat"))


@pytest.mark.parametrize("name", ["clocks", "sidx", "list", "tags"])
async def test_media3_stays_on_the_instance_and_decodes_resumed_segments_under_each_ceiling(
    studio, tmp_path, name
):
    stream = make_stream(studio, name)
    rungs = list(stream.frames)
    async with (
        staged(stream.mpd.parent, fallback_url="http://127.0.0.1:1") as stage,
        aiohttp.ClientSession() as http,
    ):
        player = Media3(http, lambda segment: 50_000 if segment in (6, 7) else 10**6, max_height=90)
        chunks = await player.play(f"{stage.url}/manifest.mpd")
    assert [asked for asked, _, _ in chunks] == [rungs[0 if at in (6, 7) else 2] for at in range(13)]
    assert {named for _, named, _ in chunks} == set(rungs[:3])
    assert [named for _, named, _ in chunks[6:8]] == [rungs[0]] * 2
    decoded = []
    for _, run in groupby(chunks, key=lambda chunk: chunk[0]):
        first, *rest = (data for _, _, data in run)
        decoded += pictures(tmp_path, first + b"".join(map(media_of, rest)))
    assert decoded == [frame.md5 for frame in stream.pictures(named for _, named, _ in chunks)]
    assert (stage.fallbacks, len(stage.viewers)) == ({}, 1)


async def test_avplayer_gets_the_origins_own_bytes_of_an_hls_title(studio, tmp_path):
    hls = "-f hls -hls_time 1 -hls_playlist_type vod -hls_segment_type fmp4 -hls_flags single_file"
    source = shlex.quote(str(studio.encoded("h264")[-1]))
    ffmpeg(f"-i {source} -c copy -b:v 800k {hls} -master_pl_name main.m3u8 video.m3u8", tmp_path)
    async with staged(tmp_path) as stage, aiohttp.ClientSession() as http:
        played = [
            await AvPlayer(http).play(f"{url}/main.m3u8") for url in (stage.origin_url, stage.url, stage.url)
        ]
    assert played[0] == played[1] == played[2]
    assert pictures(tmp_path, played[1]) == [frame.md5 for frame in studio.frames("h264")[-1]]
    assert stage.fallbacks == {}
