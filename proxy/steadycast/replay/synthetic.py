"""Made-up traces and titles, for a replay with no data of the user's. They are the same every time."""

import math
import random

from steadycast.quality.curves.curve import Curve, Rung, Source
from steadycast.replay.title import Title
from steadycast.replay.traces import Trace

_LADDER = (
    (235, 320, 180),
    (375, 416, 234),
    (560, 512, 288),
    (750, 640, 360),
    (1050, 768, 432),
    (1750, 960, 540),
    (2350, 1280, 720),
    (3000, 1600, 900),
    (4300, 1920, 1080),
)
_SEGMENT_S = 4.0


def synthetic_traces(count: int = 24) -> list[Trace]:
    """Mobile links of 0.7 to 3.5 Mbit/s: slow drift, quick jitter, and now and then a deep fade."""
    traces = []
    for number in range(count):
        rng = random.Random(f"trace {number}")
        level_bps = 0.7e6 * 5 ** rng.random()
        drift, fade_s, steps = rng.gauss(0, 0.35), 0, []
        for _ in range(600):
            drift = 0.96 * drift + rng.gauss(0, 0.1)
            fade_s = rng.randint(3, 10) if rng.random() < 0.004 else max(fade_s - 1, 0)
            steps.append((1.0, level_bps * math.exp(drift + rng.gauss(0, 0.15)) * (0.15 if fade_s else 1)))
        traces.append(Trace.from_steps(f"synthetic-{number}", steps))
    return traces


def synthetic_titles(count: int = 12) -> list[Title]:
    """From easy to hard, each with scenes that are easier and harder than its average."""
    rungs = tuple(Rung(f"{kbps}k", kbps * 1e3, width, height, "avc1") for kbps, width, height in _LADDER)
    titles = []
    for number in range(count):
        rng = random.Random(f"title {number}")
        usual_bps = 350e3 * 3.5 ** (number / max(count - 1, 1))
        scene, segments = 1.0, []
        for _ in range(60):
            if rng.random() < 0.35:
                scene = math.exp(rng.gauss(0, 0.4))
            sizes = tuple(float(round(r.bitrate_bps * _SEGMENT_S / 8 * rng.uniform(0.9, 1.1))) for r in rungs)
            scores = tuple(
                round(100 * -math.expm1(-((8 * size / _SEGMENT_S / (usual_bps * scene)) ** 0.85)), 2)
                for size in sizes
            )
            segments.append(Curve(_SEGMENT_S, sizes, scores, Source.TABLE))
        titles.append(Title(f"synthetic-{number}", rungs, tuple(segments)))
    return titles
