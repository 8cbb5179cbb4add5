"""Packages rungs that are already encoded as HLS, with ffmpeg.

playlist = package_hls([low_mp4, high_mp4], folder, Layout("ts", audio="multiplexed"), sound=sound_mp4)
"""

import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from steadycast.errors import SteadycastError
from steadycast.quality.measure.ffmpeg import Ffmpeg, find_ffmpeg
from steadycast.testbed.packaging import PLAYLIST_NAME

KEY_NAME = "key.bin"
_SEQUENCE_STEP = 7  # between the first numbers of neighbouring rungs, where they are to differ


@dataclass(frozen=True, slots=True)
class Layout:
    container: Literal["fmp4", "ts"] = "fmp4"
    audio: Literal["separate", "multiplexed"] = "separate"  # if there is any
    segment_s: float = 2
    byte_ranges: bool = False
    key: bytes | None = None  # for AES-128, which is not offered with byte ranges
    iv: bytes | None = None  # without one, each segment's is its sequence number
    renumbered: bool = False  # each rung has sequence numbers of its own
    twice: bool = False  # after a discontinuity it all comes again, in files of its own


def package_hls(
    rungs: Sequence[Path],
    folder: Path,
    layout: Layout,
    *,
    sound: Path | None = None,
    ffmpeg: Ffmpeg | None = None,
) -> Path:
    """Writes `master.m3u8`, `<id>.m3u8` and `seg-<id>-<n>.<m4s or ts>`; returns the first one's path.

    Ids are places in `rungs`, and separate audio takes the next one. Segments are counted from 0.
    """
    if layout.key and layout.byte_ranges:
        raise SteadycastError("the testbed cannot encrypt byte ranges")
    folder.mkdir(parents=True, exist_ok=True)
    command = [(ffmpeg or find_ffmpeg()).path, "-v", "error", "-y", *_streams(rungs, sound, layout)]
    _run([*command, "-master_pl_name", PLAYLIST_NAME, *_muxing(layout, "")], folder)
    if layout.twice:
        _run([*command, *_muxing(layout, "again-")], folder)
    for at in range(len(rungs) + bool(sound and layout.audio == "separate")):
        playlist = folder / f"{at}.m3u8"
        first = _SEQUENCE_STEP * at * layout.renumbered
        text = playlist.read_text().replace("MEDIA-SEQUENCE:0", f"MEDIA-SEQUENCE:{first}")
        if layout.twice:
            again = playlist.with_name(f"again-{playlist.name}")
            segments = re.split(r"(?=#EXT-X-MAP|#EXTINF)", again.read_text(), maxsplit=1)[1]
            text = text.replace("#EXT-X-ENDLIST\n", f"#EXT-X-DISCONTINUITY\n{segments}")
            again.unlink()
        playlist.write_text(_encrypted(text, folder, first, layout.key, layout.iv) if layout.key else text)
    return folder / PLAYLIST_NAME


def encrypt(data: bytes, key: bytes, iv: bytes) -> bytes:
    cipher, padding = Cipher(algorithms.AES(key), modes.CBC(iv)).encryptor(), PKCS7(128).padder()
    return cipher.update(padding.update(data) + padding.finalize()) + cipher.finalize()


def _streams(rungs: Sequence[Path], sound: Path | None, layout: Layout) -> list[str]:
    places = range(len(rungs))
    maps, variants = [f"{at}:v:0" for at in places], [f"v:{at}" for at in places]
    if sound and layout.audio == "separate":
        maps += [f"{len(rungs)}:a:0"]
        variants = [*(f"{one},agroup:sound" for one in variants), "a:0,agroup:sound,default:yes"]
    elif sound:
        maps += [f"{len(rungs)}:a:0"] * len(rungs)
        variants = [f"v:{at},a:{at}" for at in places]
    inputs = [word for path in (*rungs, sound) if path for word in ("-i", f"file:{path.resolve()}")]
    mapping = [word for one in maps for word in ("-map", one)]
    return [*inputs, *mapping, "-c", "copy", "-var_stream_map", " ".join(variants)]


def _muxing(layout: Layout, prefix: str) -> list[str]:
    name = f"{prefix}seg-%v{'' if layout.byte_ranges else '-%d'}"
    options = {
        "f": "hls",
        "hls_time": str(layout.segment_s),
        "hls_playlist_type": "vod",
        "hls_segment_type": "mpegts" if layout.container == "ts" else "fmp4",
        "hls_flags": "independent_segments" + "+single_file" * layout.byte_ranges,
        "hls_fmp4_init_filename": f"{prefix}init-%v.mp4",
        "hls_segment_filename": f"{name}.{'ts' if layout.container == 'ts' else 'm4s'}",
    }
    return [*(word for key, value in options.items() for word in (f"-{key}", value)), f"{prefix}%v.m3u8"]


def _run(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        complaint = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise SteadycastError(f"{folder}: ffmpeg could not package HLS: {complaint}")


def _encrypted(playlist: str, folder: Path, first: int, key: bytes, iv: bytes | None) -> str:
    """ffmpeg would state one IV for all segments, where most packagers state none."""
    (folder / KEY_NAME).write_bytes(key)
    for number, name in enumerate(re.findall(r"^[^#\n].*", playlist, re.MULTILINE), first):
        (folder / name).write_bytes(encrypt((folder / name).read_bytes(), key, iv or number.to_bytes(16)))
    tag = f'#EXT-X-KEY:METHOD=AES-128,URI="{KEY_NAME}"' + (f",IV=0x{iv.hex()}" if iv else "")
    return playlist.replace("#EXTINF", f"{tag}\n#EXTINF", 1)
