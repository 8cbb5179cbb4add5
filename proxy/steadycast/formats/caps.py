"""What a viewer's device can take, and what may be advertised to it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from steadycast.formats.mp4.track import IN_BAND
from steadycast.formats.presentation import Representation

_H264 = re.compile(r"avc[13]\.([0-9a-fA-F]{6})")


@dataclass(frozen=True, slots=True)
class Caps:
    """0 means no cap."""

    max_height: int = 0
    max_bitrate_bps: int = 0

    def admit(self, rung: Representation) -> bool:
        too_tall = 0 < self.max_height < rung.height
        return not too_tall and not 0 < self.max_bitrate_bps < rung.bandwidth_bps

    def no_taller_than(self, height: int) -> "Caps":
        return Caps(min(self.max_height, height) or self.max_height or height, self.max_bitrate_bps)

    def within(self, rungs: Sequence[Representation]) -> list[Representation]:
        """The rungs under the caps; the lowest alone if none is, since some picture beats none."""
        return [rung for rung in rungs if self.admit(rung)] or list(rungs[:1])


def fits_under(rung: Representation, shown: Representation) -> bool:
    """Whether a player that accepted `shown` may be sent `rung`."""
    no_larger = rung.height <= shown.height and rung.width * rung.height <= shown.width * shown.height
    return no_larger and rung.bandwidth_bps <= shown.bandwidth_bps


def covering_codecs(rungs: Sequence[Representation]) -> str:
    """A codecs string that promises no less than any rung needs, with parameter sets in band."""
    strings = [rung.codecs for rung in reversed(rungs) if rung.codecs]
    if not strings:
        return ""
    h264 = [bytes.fromhex(match[1]) for string in strings if (match := _H264.fullmatch(string))]
    if len(h264) == len(strings):
        # Profile numbers rise with the tools they need: Baseline 66, Main 77, High 100.
        profile, level = max(h264, key=lambda fields: fields[0]), max(fields[2] for fields in h264)
        covering = bytes((profile[0], profile[1], level))
        codecs = strings[0] if covering == h264[0] else f"avc1.{covering.hex()}"
    else:
        codecs = max(strings, key=_level)
    return IN_BAND.get(codecs[:4], codecs[:4]) + codecs[4:]


def _level(codecs: str) -> int:
    fields = [*codecs.split("."), "", "", ""]
    digits = re.search(r"[0-9]{1,4}", fields[3 if codecs.startswith("h") else 2])
    return int(digits[0]) if digits else 0
