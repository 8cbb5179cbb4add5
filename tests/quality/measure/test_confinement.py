import os
import sys

import pytest

from steadycast.quality.measure.confinement import Cause, Limits, MeasureError, Runner
from steadycast.quality.measure.ffmpeg import NoFfmpegError, find_ffmpeg
from tests.quality.ladders import ffmpeg, script


def test_it_runs_at_the_lowest_priority_with_arguments_as_they_are(tmp_path):
    program = script(tmp_path / "a $(b) c", 'nice > niceness; printf %s "$1" > argument')
    Runner(program, Limits(low_priority=True)).run(["; `x` $HOME '"], tmp_path)
    assert (tmp_path / "niceness").read_text().strip() == "19"
    assert (tmp_path / "argument").read_text() == "; `x` $HOME '"


def test_a_process_over_its_time_is_killed(tmp_path):
    with pytest.raises(MeasureError, match=r"limit of 0\.2 s") as failure:
        Runner("sleep", Limits(timeout_s=0.2)).run(["600"], tmp_path)
    assert failure.value.cause is Cause.TIMEOUT


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory in the data limit")
def test_ffmpeg_over_its_memory_fails_with_that_cause(tmp_path):
    huge = ["-v", "error", "-xerror", "-f", "lavfi", "-i", "color=s=16000x16000:d=0.04", "-f", "null", "-"]
    with pytest.raises(MeasureError) as failure:
        Runner(ffmpeg().path, Limits(memory_mb=200)).run(huge, tmp_path)
    assert failure.value.cause is Cause.MEMORY


def test_cpu_time_is_counted_also_when_it_fails(tmp_path):
    runner = Runner(sys.executable)
    busy = "import sys, time\nwhile time.process_time() < 0.1: pass\nsys.exit('[h264] bad \\x1b[2J')"
    with pytest.raises(MeasureError, match=r"\(bad \?\[2J\)"):
        runner.run(["-c", busy], tmp_path)
    assert runner.cpu_s >= 0.09


def test_the_ffmpeg_that_has_libvmaf_goes_before_the_one_on_path(tmp_path, monkeypatch):
    def fake(name, filters):
        return script(
            tmp_path / name, f'echo "ffmpeg version 1"; for f in {filters}; do echo " TS $f VV->V"; done'
        )

    monkeypatch.setenv("PATH", str(tmp_path) + os.pathsep + os.environ["PATH"])
    on_path, bundled = fake("ffmpeg", "ssim"), fake("bundled", "ssim libvmaf")
    monkeypatch.setattr("imageio_ffmpeg.get_ffmpeg_exe", lambda: bundled)
    assert find_ffmpeg().path == bundled
    assert find_ffmpeg(prefer_filters=()).path == find_ffmpeg(on_path).path == on_path
    with pytest.raises(NoFfmpegError, match="lacks libx264"):
        find_ffmpeg(encoders=["libx264"])
    with pytest.raises(NoFfmpegError, match="is not ffmpeg"):
        find_ffmpeg(script(tmp_path / "other", "echo hello"))
