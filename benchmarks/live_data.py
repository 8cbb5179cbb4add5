"""The traces and the video of the live benchmarks."""

import math
import random
import sys
from pathlib import Path

from steadycast.directories import cache_dir
from steadycast.quality.curves.table import table_path
from steadycast.replay.live import Watcher
from steadycast.replay.synthetic import synthetic_titles, synthetic_traces
from steadycast.replay.title import Title
from steadycast.replay.title_reader import read_titles
from steadycast.replay.traces import Trace, read_traces
from steadycast.testbed import scenery
from steadycast.testbed.packaging import MPD_NAME, Encoding, Recipe
from steadycast.testbed.recording import make_title
from tests.needs import DATA

# The standard scenario's sets, and what each is divided by.
_TRACE_SETS = {"norway-cooked": 1, "fcc-cooked": 1, "oboe": 1, "ghent-4g-sabre-json": 15}
STANDARD_TOP_BPS = 4_300_000

# Small pictures, so that two cores can decode eight of them while the proxy measures.
RECIPE = Recipe(
    (
        Encoding(192, 108, 40_000),
        Encoding(224, 126, 65_000),
        Encoding(256, 144, 105_000),
        Encoding(320, 180, 170_000),
        Encoding(384, 216, 270_000),
        Encoding(480, 270, 440_000),
        Encoding(480, 270, 700_000),
    ),
    duration_s=120,
)
_SCORED_FRAMES = 6
_USUAL_COMPLEXITY = (0.2, 0.4, 0.6, 0.8)
_PALETTES = (scenery.DUSK, scenery.DESERT, scenery.FJORD, scenery.NIGHT)


class Notes(Watcher):
    def began(self, expected_s: float) -> None:
        self.note(f"playing for about {expected_s:.0f} s")

    def note(self, text: str) -> None:
        print(text, file=sys.stderr)


def traces() -> list[Trace]:
    if not (DATA / "traces").is_dir():
        print("no public traces found: using made-up ones", file=sys.stderr)
        return synthetic_traces()
    return [
        trace.scaled(1 / divisor)
        for name, divisor in _TRACE_SETS.items()
        for trace in read_traces(DATA / "traces" / name)
    ]


def table_titles() -> list[Title]:
    return read_titles(DATA / "videos") if (DATA / "videos").is_dir() else synthetic_titles()


def real_titles() -> list[Title]:
    """Four titles from easy to hard, of shots that last 4 to 20 s. Made once, which takes some minutes."""
    return read_titles([_made(number) for number in range(len(_USUAL_COMPLEXITY))])


def _made(number: int) -> Path:
    folder = cache_dir() / "benchmarks" / f"live-{number}"
    if not table_path(folder / MPD_NAME).is_file():
        print(f"making {folder}", file=sys.stderr)
        draw = random.Random(f"live title {number}")
        shots = tuple(
            scenery.Shot(draw.uniform(4, 20), min(max(draw.gauss(_USUAL_COMPLEXITY[number], 0.2), 0.05), 1))
            for _ in range(math.ceil(RECIPE.duration_s / 4))
        )
        footage = scenery.Scenery(shots, _PALETTES[number], seed=number)
        make_title(footage, folder, RECIPE, scored_frames=_SCORED_FRAMES)
    return folder / MPD_NAME
