"""Makes the demo's titles, or finds them in the cache folder."""

import asyncio
import hashlib
import os
import re
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from steadycast import __version__
from steadycast.directories import cache_dir
from steadycast.errors import SteadycastError
from steadycast.quality.curves.table import Ladder, Row, read_table, table_path
from steadycast.quality.measure.ffmpeg import Ffmpeg, find_ffmpeg
from steadycast.testbed import scenery
from steadycast.testbed.looping import Programme
from steadycast.testbed.packaging import MPD_NAME, Encoding, Recipe, package
from steadycast.testbed.recording import Recording, make_title

# Small enough that two cores encode and score three titles in about half a minute.
RECIPE = Recipe(
    (
        Encoding(256, 144, 80_000),
        Encoding(320, 180, 150_000),
        Encoding(416, 234, 280_000),
        Encoding(512, 288, 520_000),
        Encoding(640, 360, 1_000_000),
    ),
    hls=True,
)
_SCORED_FRAMES = 2
_BUILT_IN = {"dusk": scenery.SIMPLE, "fjord": scenery.CHANGING, "snowfall": scenery.COMPLEX}
_PROGRAMME_S = 3600  # players start it again at its end


@dataclass(frozen=True, slots=True)
class Title:
    name: str  # for people
    slug: str  # for URLs
    footage: scenery.Scenery | Path
    recipe: Recipe
    folder: Path

    @property
    def is_made(self) -> bool:
        return (self.folder / MPD_NAME).is_file()


def titles_folder() -> Path:
    return cache_dir() / "demo"


def choose_titles(videos: Sequence[Path], length_s: float) -> list[Title]:
    """The first `length_s` seconds of each video, or the built-in titles if there is none."""
    if not videos:
        return [Title(name, name, one, RECIPE, _folder(one, RECIPE)) for name, one in _BUILT_IN.items()]
    recipe = replace(RECIPE, duration_s=length_s, audio=True, addressing="time")
    titles: dict[str, Title] = {}
    for path in videos:
        try:
            stat = path.stat()
        except OSError as error:
            raise SteadycastError(f"{path}: cannot read it: {error.strerror}") from error
        slug = re.sub(r"[^a-z0-9]+", "-", path.stem.lower()).strip("-")[:40] or "video"
        while slug in titles:
            slug += f"-{len(titles) + 1}"
        folder = _folder((path.resolve(), stat.st_size, stat.st_mtime_ns), recipe)
        name = "".join(letter if letter.isprintable() else "?" for letter in path.stem)
        titles[slug] = Title(name, slug, path, recipe, folder)
    return list(titles.values())


def _folder(footage: object, recipe: Recipe) -> Path:
    return titles_folder() / hashlib.sha256(ascii((__version__, footage, recipe)).encode()).hexdigest()[:16]


async def make_titles(titles: Sequence[Title], progress: Callable[[Title, float], None]) -> None:
    """Makes them side by side. `progress` is called from other threads."""
    ffmpeg = await asyncio.to_thread(find_ffmpeg, encoders=["libx264"])
    unwanted = threading.Event()

    def make(title: Title) -> None:
        def report(done: float) -> None:
            if unwanted.is_set():
                raise asyncio.CancelledError
            progress(title, done)

        try:
            _make(title, ffmpeg, report)
        except OSError as error:
            raise SteadycastError(
                f"cannot keep the demo's video in {titles_folder()}: {error.strerror}. "
                "Set XDG_CACHE_HOME to another folder"
            ) from error

    loop = asyncio.get_running_loop()
    with ThreadPoolExecutor(1 + (os.cpu_count() or 1)) as pool:
        try:
            await asyncio.gather(*(loop.run_in_executor(pool, make, title) for title in titles))
        finally:
            unwanted.set()
            pool.shutdown(cancel_futures=True)


def _make(title: Title, ffmpeg: Ffmpeg, progress: Callable[[float], None]) -> None:
    titles_folder().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=titles_folder(), prefix="unfinished-") as scratch:
        folder = Path(scratch, "title")
        given = title.footage, folder, title.recipe
        if ffmpeg.has_vmaf:
            make_title(*given, scored_frames=_SCORED_FRAMES, ffmpeg=ffmpeg, progress=progress)
        else:
            package(*given, ffmpeg=ffmpeg, progress=progress)
        try:
            folder.rename(title.folder)
        except OSError:
            if not title.is_made:  # else another demo was quicker
                raise


def programme_of(title: Title) -> Programme:
    """The title's picture on a loop. Without a table, the proxy is left to estimate quality."""
    mpd = title.folder / MPD_NAME
    scored = table_path(mpd).is_file()
    try:
        recording = Recording(mpd)
        durations_s = recording.duration_s
        if len(durations_s) > 1 and durations_s[-1] < durations_s[0]:
            durations_s = durations_s[:-1]  # a stub of a segment would come round again and again
        gaps = (None,) * len(durations_s)
        ladder = Ladder(tuple(Row(rung, gaps, gaps) for rung in recording.rungs), durations_s)
        if scored:
            ladder = replace(read_table(table_path(mpd)).ladders[0], duration_s=durations_s)
    except SteadycastError as error:
        raise SteadycastError(f"{error}. Delete {title.folder} to have it made again") from error
    return Programme(recording, ladder, round(_PROGRAMME_S / title.recipe.segment_s), publish_table=scored)
