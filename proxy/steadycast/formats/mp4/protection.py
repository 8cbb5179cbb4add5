"""Common Encryption (ISO/IEC 23001-7): which key a sample is under, and which of its bytes are encrypted."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from steadycast.formats.limits import MAX_FRAGMENT_SAMPLES, Mp4Error
from steadycast.formats.mp4.boxes import Box, find, make_box, need, unpack, version_and_flags

_KEY_GROUP = b"seig"
_IN_FRAGMENT = 0x10000  # a sample group's index above this counts the fragment's own descriptions
_HAS_SUBSAMPLES = 0x2
_PIFF_SENC = bytes.fromhex("a2394f525a9b4f14a2446c427c648df4")  # what senc was before it had a name
_MAX_CLEAR_BYTES = 0xFFFF


class KeyRotationError(Mp4Error):
    """A segment names its own keys, so the init segment does not tell who may play it."""


@dataclass(frozen=True)
class Protection:
    """A `tenc` box, or a `seig` sample group, which overrides it."""

    scheme: str
    pattern: int  # blocks encrypted in the high four bits, and blocks skipped in the low
    protected: bool
    iv_bytes: int  # that each sample has of its own
    key_id: bytes
    constant_iv: bytes

    @property
    def oddity(self) -> str:
        """Why this is neither cenc nor cbcs as the standard has them, or empty."""
        if self.scheme not in ("cenc", "cbcs"):
            return f"the encryption scheme is {self.scheme!a}, not cenc or cbcs"
        if self.protected and bool(self.iv_bytes) != (self.scheme == "cenc"):
            return f"the encryption scheme {self.scheme} does not allow the kind of IV that the track has"
        return ""


class SampleCipher(NamedTuple):
    """One sample's entry in `senc`."""

    iv: bytes
    subsamples: bytes | None  # as stored: six bytes each. None if the whole sample is encrypted

    @property
    def spans(self) -> list[tuple[int, int]]:
        """For each subsample, its clear bytes and then its encrypted bytes."""
        return list(struct.iter_unpack(">HI", self.subsamples or b""))

    def with_clear_start(self, size_bytes: int) -> "SampleCipher":
        if not self.subsamples:
            raise Mp4Error("a sample is encrypted whole, with no clear place for parameter sets")
        clear_bytes = int.from_bytes(self.subsamples[:2]) + size_bytes
        if clear_bytes <= _MAX_CLEAR_BYTES:
            return self._replace(subsamples=clear_bytes.to_bytes(2) + self.subsamples[2:])
        if size_bytes > _MAX_CLEAR_BYTES:
            raise Mp4Error("the parameter sets are too long for a subsample")
        return self._replace(subsamples=struct.pack(">HI", size_bytes, 0) + self.subsamples)

    def packed(self) -> bytes:
        if self.subsamples is None:
            return self.iv
        return self.iv + (len(self.subsamples) // 6).to_bytes(2) + self.subsamples


def read_protection(init: bytes, entry: Box) -> Protection:
    """Of an `encv` sample entry."""
    schm = need(init, entry, b"sinf", b"schm")
    scheme = unpack("4x4s", init, schm.body, schm)[0].decode("latin-1")
    if (tenc := find(init, entry, b"sinf", b"schi", b"tenc")) is None:
        raise Mp4Error(f"the track is encrypted by the scheme {scheme!a}, which is not Common Encryption")
    return _read_terms(init, tenc.body + 4, tenc, scheme)[0]


def _read_terms(data: bytes, at: int, box: Box, scheme: str) -> tuple[Protection, int]:
    """The fields that `tenc` and `seig` share, and where they end."""
    pattern, protected, iv_bytes, key_id = unpack("xBBB16s", data, at, box)
    at, constant_iv = at + 20, b""
    if protected and not iv_bytes:
        (size,) = unpack("B", data, at, box)
        constant_iv, at = unpack(f"{size}s", data, at + 1, box)[0], at + 1 + size
    if protected and (size := iv_bytes or len(constant_iv)) not in (8, 16):
        raise Mp4Error(f"an IV has {size} bytes, not 8 or 16")
    return Protection(scheme, pattern, bool(protected), iv_bytes, key_id, constant_iv), at


def is_key_group(data: bytes, box: Box) -> bool:
    return box.kind in (b"sgpd", b"sbgp") and unpack("4x4s", data, box.body, box)[0] == _KEY_GROUP


def is_piff_senc(data: bytes, box: Box) -> bool:
    return box.kind == b"uuid" and data[box.body : box.body + 16] == _PIFF_SENC


def read_key_groups(data: bytes, inside: Sequence[Box], scheme: str) -> tuple[Protection, ...]:
    """The `seig` descriptions among the boxes of a `stbl` or a `traf`."""
    box = next((box for box in inside if box.kind == b"sgpd" and is_key_group(data, box)), None)
    if box is None:
        return ()
    version = version_and_flags(data, box)[0]
    length = unpack("8xI", data, box.body, box)[0] if version else None
    at = box.body + 8 + 4 * min(version, 2)
    (count,), at, groups = unpack("I", data, at, box), at + 4, []
    if count > MAX_FRAGMENT_SAMPLES:
        raise Mp4Error(f"there are more than the limit of {MAX_FRAGMENT_SAMPLES:,} key groups")
    for _ in range(count):
        group, at = _read_terms(data, at + (4 if length == 0 else 0), box, scheme)
        groups.append(group)
    return tuple(groups)


def protection_by_sample(
    moof: bytes, inside: Sequence[Box], count: int, default: Protection, of_track: Sequence[Protection]
) -> list[Protection]:
    box = next((box for box in inside if box.kind == b"sbgp" and is_key_group(moof, box)), None)
    found: list[Protection] = []
    if box is not None:
        groups = dict(enumerate((default, *of_track)))
        groups.update(enumerate(read_key_groups(moof, inside, default.scheme), _IN_FRAGMENT + 1))
        at = box.body + (12 if version_and_flags(moof, box)[0] else 8)
        fields = unpack(f"{2 * unpack('I', moof, at, box)[0]}I", moof, at + 4, box)
        for samples, index in zip(fields[0::2], fields[1::2], strict=True):
            if index not in groups:
                raise Mp4Error("a sample is in a key group that is not described")
            found += [groups[index]] * min(samples, count - len(found))
    return found + [default] * (count - len(found))


def read_ciphers(moof: bytes, inside: Sequence[Box], protections: Sequence[Protection]) -> list[SampleCipher]:
    """One for each sample, or none if all are clear and the fragment says no more of it."""
    box = next((box for box in inside if box.kind == b"senc"), None)
    if box is None:
        if any(one.protected for one in protections):
            raise Mp4Error("an encrypted fragment has no senc box")
        return []
    flags, count = unpack("II", moof, box.body, box)
    if flags & ~_HAS_SUBSAMPLES or count != len(protections):
        raise Mp4Error("the senc box is of an unknown kind, or does not list every sample")
    at, ciphers = box.body + 8, []
    for one in protections:
        iv, at, subsamples = moof[at : at + one.iv_bytes], at + one.iv_bytes, None
        if flags:
            end = at + 2 + 6 * int.from_bytes(moof[at : at + 2])
            subsamples, at = moof[at + 2 : end], end
        ciphers.append(SampleCipher(iv, subsamples))
        if at > box.end:
            break
    if at != box.end:
        raise Mp4Error("the senc box does not agree with the size of the track's IVs")
    return ciphers


def cipher_boxes(ciphers: Sequence[SampleCipher], moof_offset: int, piff: bool) -> bytes:
    """`saiz`, `saio` and `senc`, to stand that far into their moof; with `piff`, senc's older twin too."""
    entries = [cipher.packed() for cipher in ciphers]
    if max(map(len, entries)) > 0xFF:
        raise Mp4Error("a sample has too many subsamples for the saiz box")
    saiz = make_box(b"saiz", struct.pack(">IBI", 0, 0, len(entries)), bytes(map(len, entries)))
    headers_bytes = 20 + 16  # all of saio, and senc up to its entries
    saio = make_box(b"saio", struct.pack(">III", 0, 1, moof_offset + len(saiz) + headers_bytes))
    flags = 0 if ciphers[0].subsamples is None else _HAS_SUBSAMPLES
    body = struct.pack(">II", flags, len(entries)) + b"".join(entries)
    return saiz + saio + make_box(b"senc", body) + (make_box(b"uuid", _PIFF_SENC, body) if piff else b"")


def key_group_boxes(protection: Protection, count: int) -> bytes:
    """Puts all of a fragment's samples under these terms, whatever the init segment says."""
    terms = struct.pack(">xBBB16s", protection.pattern, 1, protection.iv_bytes, protection.key_id)
    if protection.constant_iv:
        terms += bytes([len(protection.constant_iv)]) + protection.constant_iv
    sgpd = make_box(b"sgpd", struct.pack(">I4sII", 1 << 24, _KEY_GROUP, len(terms), 1), terms)
    return sgpd + make_box(b"sbgp", struct.pack(">I4sIII", 0, _KEY_GROUP, 1, count, _IN_FRAGMENT + 1))
