import subprocess
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from steadycast.errors import SteadycastError
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.quality.curves.table import read_table, table_path
from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.testbed import scenery
from steadycast.testbed.packaging import MIXED_LADDER, Encoding, Recipe, package
from steadycast.testbed.recording import Recording, make_title

SMALL = Recipe((Encoding(64, 36, 20_000), Encoding(128, 72, 80_000)), duration_s=4, segment_s=1, fps=12)


def lavfi(path, *sources):
    inputs = [word for source in sources for word in ("-f", "lavfi", "-i", source)]
    subprocess.run([find_ffmpeg().path, "-v", "error", *inputs, f"file:{path}"], check=True)
    return path


def test_scenery_is_repeatable_and_no_two_frames_are_alike():
    frames = list(scenery.draw(scenery.CHANGING, 320, 180, 2, 30))
    assert frames == list(scenery.draw(scenery.CHANGING, 320, 180, 2, 30))
    assert len(set(frames)) == 30
    assert {len(frame) for frame in frames} == {320 * 180 * 3 // 2}


@pytest.mark.parametrize("addressing", ["number", "time"])
def test_every_segment_that_the_mpd_names_exists(tmp_path, addressing):
    recipe = Recipe(MIXED_LADDER[:3], duration_s=2, segment_s=1, addressing=addressing, audio=True)
    mpd = package(scenery.SIMPLE, tmp_path / "100% $Number$", recipe)
    video, audio = parse_mpd(mpd.read_bytes(), mpd.as_uri()).sets
    assert [one.codecs[:7] for one in video.representations] == ["avc1.42", "avc1.4d", "avc1.64"]
    assert [one.bandwidth_bps for one in video.representations] == [60_000, 150_000, 300_000]
    for one in (*video.representations, *audio.representations):
        assert one.segments.count >= 2
        assert ("$Time$" in one.segments.template) == (addressing == "time")
        for at in range(one.segments.count):
            assert Path(unquote(urlsplit(one.segments.locator(at).url).path)).is_file()


def test_the_table_has_true_sizes_and_scores_the_storm_lower(title):
    (ladder,) = read_table(table_path(title)).ladders
    low, high = ladder.rows
    assert ladder.duration_s == pytest.approx((1, 1, 1, 0.5))
    assert low.size_bytes[0] == (title.parent / "seg-0-0.m4s").stat().st_size
    assert all(better > worse + 5 for worse, better in zip(low.quality, high.quality, strict=True))
    assert max(low.quality[2:]) < min(low.quality[:2]) - 5


def test_sampled_scores_of_a_long_title_stay_in_step_with_the_footage(tmp_path):
    recipe = Recipe((Encoding(128, 72, 400_000),), duration_s=30, segment_s=1, fps=12)
    mpd = make_title(
        lavfi(tmp_path / "long.mkv", "testsrc2=s=128x72:r=12:d=30"), tmp_path, recipe, scored_frames=3
    )
    (row,) = read_table(table_path(mpd)).ladders[0].rows
    assert len(row.quality) == 30
    assert min(row.quality) > 90  # a frame out of step would score far lower


def test_a_users_upright_file_with_an_awkward_name_is_packaged_whole(tmp_path):
    source = lavfi(tmp_path / "-i x: 'a' %d.mkv", "testsrc2=s=50x90:r=25:d=2.5", "sine=d=2.5")
    fractions = []
    mpd = make_title(source, tmp_path / "out", SMALL, scored_frames=2, progress=fractions.append)
    recording = Recording(mpd)
    assert [(rung.width, rung.height) for rung in recording.rungs] == [(64, 36), (128, 72)]
    assert sum(recording.duration_s) == pytest.approx(2.5, abs=0.1)
    assert min(read_table(table_path(mpd)).ladders[0].rows[1].quality) > 70
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


def test_what_is_not_a_video_is_refused_by_name(tmp_path):
    (tmp_path / "notes.mp4").write_text("not a video")
    causes = {
        tmp_path / "absent.mp4": "absent.mp4: no such file",
        tmp_path: "it is not a file",
        tmp_path / "notes.mp4": "notes.mp4: not a video",
        lavfi(tmp_path / "song.wav", "sine=d=0.1"): "song.wav: .* no video stream",
    }
    for path, cause in causes.items():
        with pytest.raises(SteadycastError, match=cause):
            package(path, tmp_path / "out", SMALL)
