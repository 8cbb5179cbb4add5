import subprocess

import pytest

from steadycast.formats.dash.mpd import parse_mpd
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row, parse_table, read_table, table_path
from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.testbed.filler import Filler, make_tiny_clip
from steadycast.testbed.looping import Programme, received
from steadycast.testbed.recording import Recording
from steadycast.testbed.viewing import Download, Playback


def decode(programme, rung, path):
    """Each frame's time in seconds and its checksum."""
    names = [f"seg-{rung}-{number + 1}.m4s" for number in range(programme.ladder.segment_count)]
    path.write_bytes(b"".join(programme.read(name) for name in [f"init-{rung}.mp4", *names]))
    command = [find_ffmpeg().path, "-v", "error", "-xerror", "-i", path, "-fps_mode", "passthrough"]
    done = subprocess.run(
        [*command, "-enc_time_base", "1/1200", "-f", "framemd5", "-"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    rows = [line.split(",") for line in done.stdout.splitlines() if not line.startswith("#")]
    return [int(row[2]) / 1200 for row in rows], [row[5] for row in rows]


def test_a_looped_title_repeats_its_pictures_while_time_runs_on(title, tmp_path):
    programme = Programme(Recording(title), read_table(table_path(title)).ladders[0], 8, first=2)
    times, pictures = decode(programme, 1, tmp_path / "looped.mp4")
    assert times == pytest.approx([frame / 12 for frame in range(84)], abs=0.002)
    assert pictures[:42] == pictures[42:]
    assert len(set(pictures)) > 30


def test_the_mpd_and_the_table_describe_what_is_served(title):
    programme = Programme(Recording(title), read_table(table_path(title)).ladders[0], 6, first=2)
    (video,) = parse_mpd(programme.read("manifest.mpd"), "http://127.0.0.1/manifest.mpd").sets
    (ladder,) = parse_table(programme.read("manifest.quality.json")).ladders
    assert ladder.duration_s == pytest.approx((1, 0.5, 1, 1, 1, 0.5))
    for one, row in zip(video.representations, ladder.rows, strict=True):
        names = [one.segments.locator(at).url.rpartition("/")[2] for at in range(one.segments.count)]
        assert tuple(len(programme.read(name)) for name in names) == row.size_bytes
        assert tuple(map(one.segments.timeline.duration_s, range(6))) == ladder.duration_s
    assert [programme.read(name) for name in ("seg-0-0.m4s", "seg-0-7.m4s", "seg-2-1.m4s")] == [None] * 3


def test_a_table_can_be_kept_from_the_proxy(title):
    ladder = read_table(table_path(title)).ladders[0]
    assert Programme(Recording(title), ladder, 2, publish_table=False).read("manifest.quality.json") is None


def test_filler_has_the_tables_sizes_and_decodes(tmp_path):
    sizes = (1500, 250_001, 30_000)
    ladder = Ladder((Row(Rung("a", 3e5, 1920, 1080), sizes, (50, 60, 70)),), (3.993, 3.993, 12.0))
    programme = Programme(Filler(ladder, make_tiny_clip()), ladder, 3)
    assert tuple(len(programme.read(f"seg-0-{number}.m4s")) for number in (1, 2, 3)) == sizes
    times, _ = decode(programme, 0, tmp_path / "filler.mp4")
    assert times == sorted(set(times))
    assert times[-1] == pytest.approx(19.986, abs=0.15)


def test_a_segment_fetched_again_counts_only_if_it_came_in_time():
    def got(name, header, start_s, position_s):
        return Download(
            f"http://127.0.0.1/t/{name}.m4s?CMCD=x", "video", header, start_s, 1, 0, 0, 0, position_s
        )

    downloads = [got("seg-0-1", None, 0, 0), got("seg-0-2", None, 2, 0), got("seg-4-3", "1", 4, 0)]
    downloads += [got("seg-3-1", None, 0, 1.5), got("seg-3-2", None, 2, 1.9)]
    assert [one.rung for one in received(Playback(downloads=downloads))] == [0, 3, 1]
