"""Finds an ffmpeg, and chooses among several by what each can do."""

import re
import shutil
import subprocess
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from steadycast.errors import SteadycastError

_PROBE_TIMEOUT_S = 60  # the first start of a large static binary, from a cold disk on a busy machine


class NoFfmpegError(SteadycastError):
    """No ffmpeg was found that can do what is needed."""


@dataclass(frozen=True, slots=True)
class Ffmpeg:
    path: str
    version: str
    filters: frozenset[str] = field(repr=False)
    encoders: frozenset[str] = field(repr=False)

    @property
    def has_vmaf(self) -> bool:
        return "libvmaf" in self.filters


def find_ffmpeg(
    path: str | None = None,
    *,
    filters: Collection[str] = (),
    encoders: Collection[str] = (),
    prefer_filters: Collection[str] = ("libvmaf",),
) -> Ffmpeg:
    """The ffmpeg at `path`, or else the one on PATH, or else imageio-ffmpeg's.

    It has all of `filters` and `encoders`. One that also has `prefer_filters` goes before one that does not.
    This starts processes and waits for them, so call it once and not on an event loop.
    """
    usable: list[Ffmpeg] = []
    faults: list[str] = []
    for candidate in [path] if path else _candidates():
        try:
            found = probe(candidate)
        except NoFfmpegError as error:
            faults.append(str(error))
            continue
        if lacking := sorted({*filters} - found.filters | {*encoders} - found.encoders):
            faults.append(f"{candidate} lacks {', '.join(lacking)}")
        elif found.filters >= {*prefer_filters}:
            return found
        else:
            usable.append(found)
    if usable:
        return usable[0]
    cause = "; ".join(faults) or "there is none on PATH, and imageio-ffmpeg has none for this platform"
    raise NoFfmpegError(f"no usable ffmpeg: {cause}. Install one, for example from https://ffmpeg.org")


def probe(path: str) -> Ffmpeg:
    version = re.match(r"ffmpeg version (\S+)", _ask(path, "-version"))
    if version is None:
        raise NoFfmpegError(f"{path} is not ffmpeg")
    return Ffmpeg(path, version[1], _names(_ask(path, "-filters")), _names(_ask(path, "-encoders")))


def _candidates() -> Iterator[str]:
    on_path = shutil.which("ffmpeg")
    if on_path:
        yield on_path
    try:
        import imageio_ffmpeg

        bundled = imageio_ffmpeg.get_ffmpeg_exe()
    except (ImportError, RuntimeError):
        return
    if shutil.which(bundled) != on_path:
        yield bundled


def _ask(path: str, option: str) -> str:
    try:
        done = subprocess.run(
            [path, "-hide_banner", option],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PROBE_TIMEOUT_S,
            check=False,
        )
    except OSError as error:
        raise NoFfmpegError(f"{path} does not run ({error.strerror})") from error
    except subprocess.TimeoutExpired as error:
        raise NoFfmpegError(f"{path} did not answer in {_PROBE_TIMEOUT_S} s") from error
    return done.stdout.decode(errors="replace")


def _names(listing: str) -> frozenset[str]:
    """The second column of a listing whose first is a row of flags."""
    return frozenset(re.findall(r"^ [A-Z.|]{2,6} +(\w[\w-]*)", listing, re.MULTILINE))
