"""What an init segment says of its video track."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil

from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.boxes import Box, boxes, find, label, make_box, need, unpack, version_and_flags
from steadycast.formats.mp4.protection import Protection, read_key_groups, read_protection

FAMILIES = {
    b"avc1": "h264",
    b"avc3": "h264",
    b"hvc1": "hevc",
    b"hev1": "hevc",
    b"vp09": "vp9",
    b"av01": "av1",
}
# The sample entries that let parameter sets travel inside the samples.
IN_BAND = {"avc1": "avc3", "hvc1": "hev1"}
HDR_TRANSFERS = {16: "PQ", 18: "HLG"}  # by ITU-T H.273 code point

_VISUAL_ENTRY_BYTES = 78  # the fixed fields of a VisualSampleEntry, before its boxes
_H264_8_BIT_420_PROFILES = (66, 77, 88, 100)  # Baseline, Main, Extended, High
_LAYERED = (b"dvcC", b"dvvC", b"dvwC", b"lhvC")  # Dolby Vision and layered HEVC


@dataclass(frozen=True)
class Track:
    id: int
    timescale: int
    edit_s: Fraction  # composition time minus presentation time, from the edit list
    family: str
    picture: str  # bit depth, chroma format and HDR type: rungs must agree on it
    nal_length_bytes: int  # 0 for codecs without NAL units
    parameter_sets: bytes  # as length-prefixed NAL units
    default_duration: int
    default_size: int
    default_flags: int
    pixel_aspect: Fraction = Fraction(1)
    ignored_s: Fraction = Fraction(0)  # of empty edits that `edit_s` leaves out
    # Sample entries by their number, from 1. 0 if there is none of that kind.
    default_entry: int = 1
    clear_entry: int = 1
    encrypted_entry: int = 0
    protection: Protection | None = None
    key_groups: tuple[Protection, ...] = ()  # that fragments may name in its place

    @property
    def tier(self) -> tuple[str, bytes, bool] | None:
        """Equal for rungs that may stand in for each other: one key, and a clear entry in all or none."""
        if self.protection is None:
            return None
        return self.protection.scheme, self.protection.key_id, bool(self.clear_entry)


def read_track(init: bytes, empty_edits: bool = True) -> Track:
    """Raises Mp4Error unless the init segment holds one video track that can be spliced.

    Without `empty_edits`, those are ignored. ffmpeg's HLS muxer writes one that differs by rung, and HLS
    players place segments by their own timestamps.
    """
    moov = need(init, None, b"moov")
    traks = [box for box in boxes(init, moov.body, moov.end) if box.kind == b"trak"]
    if len(traks) != 1:
        raise Mp4Error(f"the init segment has {len(traks)} tracks, not one")
    entries = sample_entries(init)
    numbers = {entry.kind == b"encv": number for number, entry in enumerate(entries, 1)}
    if not entries or len(numbers) < len(entries):  # a clear lead has a clear entry beside the encrypted one
        raise Mp4Error(f"the track has {len(entries)} sample entries, not one")
    families = {FAMILIES.get(codec := _codec_of(init, entry)) for entry in entries}
    if len(families) > 1 or (family := families.pop()) is None:
        raise Mp4Error(f"the codec {label(codec)} cannot be switched")
    inside = entries[0]
    if any(find(init, inside, kind) for kind in _LAYERED):
        raise Mp4Error("the track has an enhancement layer, such as Dolby Vision")
    configurations = [_CONFIGURATIONS[family](init, entry) for entry in entries]
    if configurations[0] != configurations[-1]:
        raise Mp4Error("the track's clear and encrypted sample entries differ in their parameter sets")
    picture, transfer, nal_length_bytes, units = configurations[0]
    protection = read_protection(init, entries[numbers[True] - 1]) if True in numbers else None
    stbl = need(init, traks[0], b"mdia", b"minf", b"stbl")
    tables = list(boxes(init, stbl.body, stbl.end)) if protection else []
    if (colr := find(init, inside, b"colr")) and unpack("4s", init, colr.body, colr)[0] in (b"nclx", b"nclc"):
        (transfer,) = unpack("6xH", init, colr.body, colr)
    if any(len(unit) >> 8 * nal_length_bytes for unit in units):
        raise Mp4Error("a parameter set is too long for the track's NAL length field")
    timescale = _after_dates(init, need(init, traks[0], b"mdia", b"mdhd"))
    if not timescale:
        raise Mp4Error("the track's timescale is 0")
    trex = need(init, moov, b"mvex", b"trex")
    default_entry, duration, size, flags = unpack("8xIIII", init, trex.body, trex)
    return Track(
        id=_after_dates(init, need(init, traks[0], b"tkhd")),
        timescale=timescale,
        edit_s=(edit_s := _edit_s(init, moov, traks[0], timescale, empty_edits)),
        ignored_s=edit_s - _edit_s(init, moov, traks[0], timescale, True),
        family=family,
        picture=f"{picture} {HDR_TRANSFERS.get(transfer, 'SDR')}",
        nal_length_bytes=nal_length_bytes,
        parameter_sets=b"".join(len(unit).to_bytes(nal_length_bytes) + unit for unit in units),
        default_duration=duration,
        default_size=size,
        default_flags=flags,
        pixel_aspect=_pixel_aspect(init, inside),
        default_entry=default_entry,
        clear_entry=numbers.get(False, 0),
        encrypted_entry=numbers.get(True, 0),
        protection=protection,
        key_groups=read_key_groups(init, tables, protection.scheme) if protection else (),
    )


def sample_entries(init: bytes) -> list[Box]:
    """Those of the first track, each with its body at its boxes."""
    stsd = need(init, None, b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd")
    entries = boxes(init, stsd.body + 8, stsd.end)
    return [entry._replace(body=entry.body + _VISUAL_ENTRY_BYTES) for entry in entries]


def is_encrypted(init: bytes) -> bool:
    """Whether it is an MP4 init segment of encrypted video, however little else of it is understood."""
    try:
        return any(entry.kind == b"encv" for entry in sample_entries(init))
    except Mp4Error:
        return False


def codec_at(init: bytes, entry: Box) -> int:
    """Where a sample entry's codec is named."""
    if entry.kind != b"encv":
        return entry.start + 4
    frma = need(init, entry, b"sinf", b"frma")
    return frma.end - 4


def _codec_of(init: bytes, entry: Box) -> bytes:
    at = codec_at(init, entry)
    return init[at : at + 4]


def common_target(shown: Track, tracks: Iterable[Track]) -> Track:
    """The shown track, with an edit as long as any rung's, so that no picture is due before it is decoded.

    ffmpeg answers negative composition offsets by showing all video late, and GStreamer that fragment.
    Every rung also gets one empty edit: Chromium ignores an edit list that begins with one, and obeys others.
    """
    longest = max(tracks, key=lambda track: track.edit_s)
    edit_s = Fraction(ceil(longest.edit_s * shown.timescale), shown.timescale)
    if shown.ignored_s != longest.ignored_s:
        shown = replace(shown, ignored_s=longest.ignored_s)
    return replace(shown, edit_s=edit_s) if shown.edit_s < edit_s >= 0 else shown


def switchable_init(init: bytes, target: Track | None = None, empty_edits: bool = True) -> bytes:
    """The same init segment, with in-band parameter sets allowed, and with the edit of `target`."""
    track = read_track(init, empty_edits)
    for entry in sample_entries(init):
        at, name = codec_at(init, entry), _codec_of(init, entry).decode()
        init = init[:at] + IN_BAND.get(name, name).encode() + init[at + 4 :]
    if target is None or (target.edit_s, target.ignored_s) == (track.edit_s, track.ignored_s):
        return init
    moov = need(init, None, b"moov")
    empty = round(target.ignored_s * _after_dates(init, need(init, moov, b"mvhd"))) if target.ignored_s else 0
    if not 0 <= (media_time := round(target.edit_s * track.timescale)) < 2**63 or empty >= 2**64:
        raise Mp4Error("a rung's edit list does not fit the init segment")
    edits = [struct.pack(">QqI", *edit, 1 << 16) for edit in [(empty, -1)] * bool(empty) + [(0, media_time)]]
    edts = make_box(b"edts", make_box(b"elst", struct.pack(">II", 1 << 24, len(edits)), *edits))
    trak = need(init, moov, b"trak")
    kept = (box for box in boxes(init, trak.body, trak.end) if box.kind != b"edts")
    inside = (init[box.start : box.end] + (edts if box.kind == b"tkhd" else b"") for box in kept)
    parts = init[moov.body : trak.start], make_box(b"trak", *inside), init[trak.end : moov.end]
    return init[: moov.start] + make_box(b"moov", *parts) + init[moov.end :]


def _pixel_aspect(data: bytes, entry: Box) -> Fraction:
    pasp = find(data, entry, b"pasp")
    across, down = unpack("II", data, pasp.body, pasp) if pasp else (1, 1)
    return Fraction(across, down) if across and down else Fraction(1)


def _after_dates(data: bytes, box: Box) -> int:
    """The field after the two dates of an mvhd, mdhd or tkhd: a timescale or a track id."""
    return int(unpack("20xI" if version_and_flags(data, box)[0] else "12xI", data, box.body, box)[0])


def _edit_s(data: bytes, moov: Box, trak: Box, timescale: int, empty_edits: bool) -> Fraction:
    if (elst := find(data, trak, b"edts", b"elst")) is None:
        return Fraction(0)
    layout, entry_bytes = ("Qq", 20) if version_and_flags(data, elst)[0] else ("Ii", 12)
    delay_s = Fraction(0)
    for at in range(unpack("4xI", data, elst.body, elst)[0]):
        duration, media_time = unpack(layout, data, elst.body + 8 + at * entry_bytes, elst)
        if media_time >= 0:
            return Fraction(int(media_time), timescale) - delay_s
        if empty_edits:
            delay_s += Fraction(duration, _after_dates(data, need(data, moov, b"mvhd")) or 1)
    return -delay_s


# Picture format, transfer characteristics, bytes in a NAL length, and parameter sets.
_Configuration = tuple[str, int, int, list[bytes]]


def _units(data: bytes, at: int, count: int, box: Box, found: list[bytes]) -> int:
    for _ in range(count):
        (size,) = unpack("H", data, at, box)
        found.append(unpack(f"{size}s", data, at + 2, box)[0])
        at += 2 + size
    return at


def _h264(data: bytes, entry: Box) -> _Configuration:
    box = need(data, entry, b"avcC")
    profile, length, count = unpack("xB2xBB", data, box.body, box)
    units: list[bytes] = []
    at = _units(data, box.body + 6, count & 31, box, units)
    at = _units(data, at + 1, unpack("B", data, at, box)[0], box, units)
    if profile in _H264_8_BIT_420_PROFILES:
        picture = "8-bit chroma 1"
    elif at + 2 <= box.end:
        picture = f"{8 + (data[at + 1] & 7)}-bit chroma {data[at] & 3}"
    else:
        picture = f"profile {profile}"
    return picture, 0, (length & 3) + 1, units


def _hevc(data: bytes, entry: Box) -> _Configuration:
    box = need(data, entry, b"hvcC")
    chroma, depth, length, arrays = unpack("16xBB3xBB", data, box.body, box)
    units: list[bytes] = []
    at = box.body + 23
    for _ in range(arrays):
        kind, count = unpack("BH", data, at, box)
        is_parameter_set = kind & 63 in (32, 33, 34)  # VPS, SPS, PPS; the rest is SEI
        at = _units(data, at + 3, count, box, units if is_parameter_set else [])
    return f"{8 + (depth & 7)}-bit chroma {chroma & 3}", 0, (length & 3) + 1, units


def _vp9(data: bytes, entry: Box) -> _Configuration:
    box = need(data, entry, b"vpcC")
    packed, transfer = unpack("6xBxB", data, box.body, box)
    return f"{packed >> 4}-bit chroma {max(packed >> 1 & 7, 1)}", transfer, 0, []


def _av1(data: bytes, entry: Box) -> _Configuration:
    box = need(data, entry, b"av1C")
    (packed,) = unpack("2xB", data, box.body, box)
    depth = 12 if packed & 0x20 else 10 if packed & 0x40 else 8
    return f"{depth}-bit chroma {packed >> 2 & 7}", 0, 0, []


_CONFIGURATIONS = {"h264": _h264, "hevc": _hevc, "vp9": _vp9, "av1": _av1}
