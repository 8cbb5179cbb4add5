"""Which frames of a segment are scored."""

import random

from steadycast.quality.curves.observation import Effort

_FRAMES = {Effort.GLANCE: 1, Effort.PROBE: 2}
_SAMPLE_ONE_IN = 22  # with decoding, this comes to just under a tenth of the cost of every frame
_LEAST_SAMPLE_FRAMES, _MOST_SAMPLE_FRAMES = 2, 8
_SMALL_PICTURE = 1280 * 720  # up to this many pixels, frames are cheap enough to score twice as many
_SHORTEST_STRETCH = 8  # frames: room for the scatter and for each frame's neighbours
_SCATTER = 0.15  # of a stretch, to either side of its middle
_LEAST_SCATTER = 2.0  # frames: a whole run of B-frames
# Decoding up to a glance's frame is most of its cost. A fifth of the way in says about as much as half-way,
# but the first frames do not, since the encoder is still paying for the key frame.
_GLANCE_AT, _GLANCE_FROM_FRAME = 0.2, 16


def choose_frames(frame_count: int, picture_pixels: float, effort: Effort, seed: int) -> list[int] | None:
    """One frame from each of equal stretches of the segment, or None for every frame.

    A fixed stride would keep meeting one kind of frame: one in thirty hits the key frames, which score well
    above the rest. So each frame is drawn at random, though from near the middle of its stretch, since
    quality drifts within a segment.
    """
    share = min(max(round(frame_count / _SAMPLE_ONE_IN), _LEAST_SAMPLE_FRAMES), _MOST_SAMPLE_FRAMES)
    count = _FRAMES.get(effort, share)
    count *= 2 if picture_pixels <= _SMALL_PICTURE and effort is not Effort.GLANCE else 1
    count = min(count, frame_count // _SHORTEST_STRETCH)
    if effort is Effort.EXACT or frame_count < _LEAST_SAMPLE_FRAMES * _SHORTEST_STRETCH:
        return None
    stretch = frame_count / count
    if effort is Effort.GLANCE:
        stretch = min(2 * max(_GLANCE_AT * frame_count, _GLANCE_FROM_FRAME), stretch)
    scatter = max(_SCATTER * stretch, _LEAST_SCATTER)
    draw = random.Random(seed)
    return [int((i + 0.5) * stretch + draw.uniform(-scatter, scatter)) for i in range(count)]
