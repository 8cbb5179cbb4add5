import itertools
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.quality.curves.observation import Effort
from steadycast.quality.measure.calibration import Features, vmaf_from_features
from steadycast.quality.measure.confinement import Cause, MeasureError, Runner
from steadycast.quality.measure.features import frame_features
from steadycast.quality.measure.measurer import Measurer
from steadycast.quality.measure.vmaf import Clip, read_picture
from tests.quality.ladders import REAL_RUNGS, ffmpeg, real_segment


@pytest.fixture
def estimating(monkeypatch):
    """Makes the small test title count as a large picture from when it is called."""
    name = "steadycast.quality.curves.observation._LEAST_ESTIMATED_PICTURE"
    return lambda: monkeypatch.setattr(name, 320 * 180)


def probe(segment, program=None):
    rungs = [real_segment(segment, rung) for rung in range(3)]
    return Measurer(program or ffmpeg()).raw_scores(REAL_RUNGS, rungs, Effort.PROBE, 0)


def clips(folder, *rungs):
    for rung in rungs:
        (folder / f"{rung}.mp4").write_bytes(b"".join(real_segment(3, rung)))
    return [Clip(folder / f"{rung}.mp4") for rung in rungs]


def test_a_large_picture_is_estimated_near_the_vmaf_of_the_same_frames(estimating):
    whole = probe(1) + probe(3)
    estimating()
    estimated = probe(1) + probe(3)
    assert estimated != whole and estimated == pytest.approx(whole, abs=6)


def test_a_frame_has_the_same_features_whatever_else_is_scored_with_it(tmp_path):
    runner, (low, middle, top) = Runner(ffmpeg().path), clips(tmp_path, 0, 1, 2)
    picture = read_picture(runner, top, tmp_path)
    together = frame_features(runner, [low, middle], top, picture, [4, 7, 20], tmp_path)
    assert frame_features(runner, [middle], top, picture, [7], tmp_path) == [[together[1][1]]]
    assert len(set(itertools.chain(*together))) == 6 and together[1][1].motion > 0


def test_a_frame_that_is_not_there_gives_an_error_and_no_score(tmp_path):
    runner, (low, top) = Runner(ffmpeg().path), clips(tmp_path, 0, 2)
    with pytest.raises(MeasureError, match="fewer frames") as failure:
        frame_features(runner, [low], top, read_picture(runner, top, tmp_path), [4, 60], tmp_path)
    assert failure.value.cause is Cause.DECODE


def test_an_ffmpeg_that_gives_no_single_features_scores_the_whole_of_vmaf(tmp_path, estimating):
    older = tmp_path / "ffmpeg"
    older.write_text(f'#!/bin/sh\ncase "$*" in *feature=*) exit 1;; esac\nexec "{ffmpeg().path}" "$@"\n')
    older.chmod(0o755)
    whole = probe(3)
    estimating()
    assert probe(3, replace(ffmpeg(), path=str(older))) == whole


@given(st.tuples(*[st.floats(0, 1.2)] * 3, st.floats(0, 255)), st.integers(0, 3), st.floats(0, 1))
def test_an_estimate_stays_on_the_scale_and_never_falls_as_a_feature_grows(values, which, step):
    grown = [value + step * (at == which) for at, value in enumerate(values)]
    assert 0 <= vmaf_from_features(Features(*values)) <= vmaf_from_features(Features(*grown)) + 1e-9 < 100.1
