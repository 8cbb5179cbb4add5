import asyncio
import contextlib
import subprocess
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.quality.curves.observation import Effort
from steadycast.quality.measure.calibration import against_source
from steadycast.quality.measure.confinement import Cause, MeasureError, Runner
from steadycast.quality.measure.measurer import Measurer
from steadycast.quality.measure.sampling import choose_frames
from steadycast.quality.measure.thinning import listed_picture, thin
from steadycast.quality.measure.vmaf import Clip, read_picture, score_every_frame
from tests import needs
from tests.quality.ladders import REAL_RUNGS, ffmpeg, real_segment, real_title, true_quality


def fetched(segment, rungs=(0, 1, 2)):
    return {rung: real_segment(segment, rung) for rung in rungs}


def encode(path, *options):
    """One fragmented file of a second of the real title, as an init segment and a media segment."""
    source = ["-ss", "1.5", "-i", real_title() / "source.mkv", "-t", "1"]
    muxing = ["-movflags", "empty_moov+default_base_moof+frag_keyframe"]
    subprocess.run(
        [ffmpeg().path, "-v", "error", *source, *muxing, *options, path], check=True, capture_output=True
    )
    data = path.read_bytes()
    cut = max(data.find(b"moof") - 4, 0)
    return data[:cut], data[cut:]


def test_estimates_without_the_source_are_near_true_vmaf_on_easy_and_hard_segments():
    measurer = Measurer(ffmpeg())
    easy, hard = (measurer.measure_now(REAL_RUNGS, fetched(at), Effort.SAMPLE, at) for at in (1, 3))
    truth = [[true_quality(segment, rung) for rung in range(3)] for segment in (1, 3)]
    assert np.abs(np.subtract([easy.quality, hard.quality], truth)).mean() < 5
    assert hard.size_bytes == tuple(len(media) for _, media in fetched(3).values())
    assert true_quality(1, 1) > true_quality(3, 1) + 20


def test_a_poor_top_rung_is_not_taken_as_perfect(tmp_path):
    def top_score(kbps):
        ladder = {
            at: encode(tmp_path / f"{rate}.mp4", "-b:v", f"{rate}k")
            for at, rate in enumerate([kbps // 2, kbps])
        }
        return Measurer(ffmpeg()).measure_now(REAL_RUNGS[1:], ladder, Effort.SAMPLE, 0).quality[-1]

    assert top_score(60) < 80 and top_score(2000) > 95


@given(st.lists(st.tuples(st.floats(0, 100), st.floats(1e-3, 1e6)), min_size=1, max_size=8))
def test_estimates_stay_on_the_scale_with_the_top_rung_highest(lower):
    scores = against_source(*zip(*lower, strict=True))
    assert min(scores) >= 0 and max(scores) == scores[-1] <= 100


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pyramid.mp4", ["-c:v", "libx264", "-x264-params", "bframes=5:b-adapt=0:b-pyramid=normal:slices=2"]),
        ("many-moofs.mp4", ["-c:v", "libx264", "-frag_duration", "200000"]),
        ("half-rate.mp4", ["-c:v", "libx264", "-r", "12", "-video_track_timescale", "90000"]),
        ("hevc-10-bit.mp4", ["-c:v", "libx265", "-preset", "ultrafast", "-pix_fmt", "yuv420p10le"]),
        ("vp9.webm", ["-c:v", "libvpx-vp9", "-deadline", "realtime"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_sample_scores_its_frames_just_as_scoring_every_frame_does(tmp_path, name, options):
    if options[1] not in ffmpeg().encoders:
        needs.missing(options[1])
    low = encode(tmp_path / name, *options, "-b:v", "60k", "-s", "160x90")
    top = encode(
        tmp_path / "top.mp4", "-c:v", "libx264", "-crf", "18", "-preset", "veryfast", "-s", "192x108"
    )
    runner, reference = Runner(ffmpeg().path), Clip(tmp_path / "top.mp4")
    picture = read_picture(runner, reference, tmp_path)
    (every,) = score_every_frame(runner, [Clip(tmp_path / name)], reference, picture, tmp_path, vmaf=True)
    frames = choose_frames(24, 192 * 108, Effort.SAMPLE, seed=3)
    (sampled,) = Measurer(ffmpeg()).raw_scores(REAL_RUNGS[:2], [low, top], Effort.SAMPLE, seed=3)
    assert sampled == pytest.approx(np.mean([every[frame] for frame in frames]), abs=1e-3)
    assert (len(thin(*low, frames, Fraction(24))) < len(low[1])) == name.endswith(".mp4")


def test_the_boxes_of_a_segment_say_what_ffmpeg_finds_in_it():
    segment = real_segment(2, 1)
    found = asyncio.run(Measurer(ffmpeg()).picture(segment))
    assert replace(listed_picture(*segment), start_s=found.start_s) == found


def test_without_libvmaf_ssim_still_ranks_rungs_and_segments():
    measurer = Measurer(replace(ffmpeg(), filters=frozenset({"ssim"})))
    easy, hard = (measurer.measure_now(REAL_RUNGS, fetched(at), Effort.SAMPLE, 0).quality for at in (1, 3))
    assert hard[0] < hard[1] < hard[2] and hard[1] < easy[1] - 10


def test_sampled_frames_are_spread_and_follow_no_stride():
    draws = [choose_frames(120, 1920 * 1080, Effort.SAMPLE, seed) for seed in range(200)]
    assert all(frames[0] < 24 and frames[-1] > 96 for frames in draws)
    places = Counter(frame % 4 for frames in draws for frame in frames)  # in a run of three B-frames and a P
    assert len(places) == 4 and max(places.values()) < 1.5 * min(places.values())


@given(st.integers(1, 2000), st.sampled_from(Effort), st.sampled_from([1e4, 1e7]), st.integers())
def test_sampled_frames_leave_room_for_their_neighbours(count, effort, picture_pixels, seed):
    frames = choose_frames(count, picture_pixels, effort, seed)
    if frames is None:
        assert effort is Effort.EXACT or count < 16
    else:
        assert np.diff([-2, *frames, count + 1]).min() >= 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda init, media: (init, b""),
        lambda init, media: (b"", b"<html>Sorry</html>"),
        lambda init, media: (init, media[: len(media) // 3]),
        lambda init, media: (init, media[:600] + bytes(reversed(media[600:]))),
    ],
    ids=["empty", "html", "cut short", "scrambled"],
)
@pytest.mark.parametrize("rung", [0, 2])
def test_a_damaged_rung_gives_an_error_and_no_score(damage, rung):
    segments = fetched(3) | {rung: damage(*real_segment(3, rung))}
    with pytest.raises(MeasureError) as failure:
        Measurer(ffmpeg()).measure_now(REAL_RUNGS, segments, Effort.SAMPLE, 0)
    assert failure.value.cause is Cause.DECODE


def test_a_segment_that_is_a_playlist_cannot_make_ffmpeg_read_other_files(tmp_path):
    playlist = tmp_path / "segment"
    playlist.write_text("ffconcat version 1.0\nfile private.mp4\n")
    (tmp_path / "private.mp4").write_bytes(b"".join(real_segment(0, 0)))
    runner = Runner(ffmpeg().path)
    assert read_picture(runner, Clip(playlist, trusted=True), tmp_path).frame_count == 24
    with pytest.raises(MeasureError, match="whitelist"):
        read_picture(runner, Clip(playlist), tmp_path)


@given(st.integers(0, 700), st.binary(min_size=1, max_size=4))
def test_thinning_takes_any_damage_without_an_error(at, junk):
    init, media = real_segment(0, 2)
    damaged = media[:at] + junk + media[at + len(junk) :]
    assert 0 < len(thin(init, damaged, [5, 15], Fraction(24))) <= len(media) + 500
    with contextlib.suppress(MeasureError):
        picture = listed_picture(init[:at] + junk + init[at + len(junk) :], damaged)
        assert picture is None or picture.width * picture.height * picture.frame_rate > 0
