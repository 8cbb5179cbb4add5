"""What the first access unit of H.264 or HEVC says: the picture format, and whether decoding can begin."""

from collections.abc import Callable
from typing import NamedTuple

from steadycast.formats.ts.packets import TsError

_START_CODE = b"\0\0\1"
_SPS_BYTES_READ = 256  # the fields that are read end well before this, even with seven sub-layers
_H264_PROFILES_WITH_FORMAT = (44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244)


class Opening(NamedTuple):
    picture: str  # bit depth and chroma format; empty without an SPS
    has_parameter_sets: bool
    is_idr: bool


class _Bits:
    def __init__(self, escaped: bytes) -> None:
        plain = escaped.replace(b"\0\0\3", b"\0\0")
        self._value, self._left = int.from_bytes(plain), 8 * len(plain)

    def take(self, count: int) -> int:
        if count > self._left:
            raise TsError("its sequence parameter set is cut short")
        self._left -= count
        taken, self._value = divmod(self._value, 1 << self._left)
        return taken

    def golomb(self) -> int:
        zeros = self._left - self._value.bit_length()
        if zeros > 31:
            raise TsError("its sequence parameter set holds a number of more than 32 bits")
        return self.take(2 * zeros + 1) - 1


def _h264_picture(sps: bytes) -> str:
    bits = _Bits(sps[1:])
    profile = bits.take(24) >> 16
    bits.golomb()  # its id
    if profile not in _H264_PROFILES_WITH_FORMAT:
        return "8-bit chroma 1"
    chroma = _chroma(bits)
    return f"{8 + bits.golomb()}-bit chroma {chroma}"


def _hevc_picture(sps: bytes) -> str:
    bits = _Bits(sps[2:])
    sub_layers = bits.take(8) >> 1 & 7
    bits.take(96)  # the general profile, tier and level
    if sub_layers:
        stated = [(bits.take(1), bits.take(1)) for _ in range(8)][:sub_layers]
        bits.take(sum(88 * profile + 8 * level for profile, level in stated))
    bits.golomb()  # its id
    chroma = _chroma(bits)
    bits.golomb(), bits.golomb()  # width and height
    for _ in range(4 * bits.take(1)):  # the conformance window
        bits.golomb()
    return f"{8 + bits.golomb()}-bit chroma {chroma}"


def _chroma(bits: _Bits) -> int:
    if (chroma := bits.golomb()) == 3:
        bits.take(1)  # separate_colour_plane_flag
    return chroma


class _Syntax(NamedTuple):
    unit_type: Callable[[int], int]  # from a NAL unit's first byte
    slices: range
    idr: tuple[int, ...]
    sps: int
    parameter_sets: frozenset[int]
    picture: Callable[[bytes], str]


_SYNTAX = {
    "h264": _Syntax(lambda byte: byte & 31, range(1, 6), (5,), 7, frozenset({7, 8}), _h264_picture),
    "hevc": _Syntax(
        lambda byte: byte >> 1 & 63, range(32), (19, 20), 33, frozenset({32, 33, 34}), _hevc_picture
    ),
}


def read_opening(family: str, access_unit: bytes) -> Opening:
    syntax, seen, picture, at = _SYNTAX[family], set[int](), "", 0
    while 3 <= (at := access_unit.find(_START_CODE, at) + 3) < len(access_unit):
        kind = syntax.unit_type(access_unit[at])
        if kind in syntax.slices:
            return Opening(picture, syntax.parameter_sets <= seen, kind in syntax.idr)
        if kind == syntax.sps and not picture:
            picture = syntax.picture(access_unit[at : at + _SPS_BYTES_READ].partition(_START_CODE)[0])
        seen.add(kind)
    return Opening(picture, syntax.parameter_sets <= seen, False)
