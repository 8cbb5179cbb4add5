"""HLS segments in MPEG-TS: no init segment, sound in the same file, and times that begin anywhere."""

import subprocess

import pytest

from steadycast.quality.curves.observation import Effort
from steadycast.quality.measure.measurer import Measurer
from tests.quality.ladders import REAL_RUNGS, ffmpeg, real_segment

WRAP_S = 2**33 / 90_000


def as_transport_stream(rung, start_s, sound):
    command = [
        *(ffmpeg().path, "-v", "error", "-f", "lavfi", "-i", "sine=d=1", "-i", "-"),
        *f"-map 0:a -map 1:v -c:v copy -c:a {sound} -output_ts_offset {start_s} -f mpegts -".split(),
    ]
    mp4 = b"".join(real_segment(3, rung))
    return b"", subprocess.run(command, input=mp4, capture_output=True, check=True).stdout


@pytest.mark.parametrize(
    ("starts_s", "sound", "effort"),
    [((10, 7000), "aac", Effort.GLANCE), ((WRAP_S - 1.9,) * 2, "mp2", Effort.SAMPLE)],
    ids=["rungs on different clocks", "the clock wraps"],
)
def test_it_scores_as_the_same_video_in_mp4_does(starts_s, sound, effort):
    streams = [
        as_transport_stream(rung, start_s, sound) for rung, start_s in zip((1, 2), starts_s, strict=True)
    ]
    found, wanted = (
        Measurer(ffmpeg()).raw_scores(REAL_RUNGS[1:], segments, effort, 1)
        for segments in (streams, [real_segment(3, rung) for rung in (1, 2)])
    )
    assert found == pytest.approx(wanted, abs=0.01)
