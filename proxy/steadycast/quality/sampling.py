"""Which frames of a segment are scored."""

import random

from steadycast.quality.observation import Effort

_PROBE_FRAMES = 2
_SAMPLE_ONE_IN = 30
_LEAST_SAMPLE_FRAMES, _MOST_SAMPLE_FRAMES = 2, 8
_SMALL_PICTURE = 1280 * 720  # up to this many pixels, a sample can afford more frames


def choose_frames(frame_count: int, picture_pixels: float, effort: Effort, seed: int) -> list[int] | None:
    """One frame from each of equal stretches of the segment, or None for every frame.

    A fixed stride would keep meeting one kind of frame: one in thirty hits the key frames, which score well
    above the rest. So each frame is drawn at random, though from the middle half of its stretch, since
    quality drifts within a segment.
    """
    if effort is Effort.EXACT:
        return None
    count = _PROBE_FRAMES
    if effort is Effort.SAMPLE:
        count = min(max(round(frame_count / _SAMPLE_ONE_IN), _LEAST_SAMPLE_FRAMES), _MOST_SAMPLE_FRAMES)
        count *= 2 if picture_pixels <= _SMALL_PICTURE else 1
    stretch = frame_count / count
    if stretch < 8:  # too short to leave room for each frame's neighbours, and cheap to score whole
        return None
    draw = random.Random(seed)
    return [int((i + draw.uniform(0.25, 0.75)) * stretch) for i in range(count)]
