"""Makes one rung's media segment decodable under another rung's init segment, as its bytes arrive.

The rung's parameter sets go in front of every sync sample, not only the first: Chromium puts the init
segment's own in front of each one, and a seek may land on any of them. Media bytes are never copied; the
output refers to the input. In an encrypted sample the parameter sets are more clear bytes, and need no key.
"""

import struct
from collections import deque
from collections.abc import Callable

from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.boxes import Box, Buffer, box_at, label
from steadycast.formats.mp4.fragment import Conversion, Fragment, convert_fragment

# An index would give sizes and times that no longer hold, and players need none inside a segment.
_DROPPED = (b"sidx", b"ssix", b"free", b"skip", b"mfra", b"ftyp", b"moov")
_DELIMITER_BYTES = 16  # enough to see an access unit delimiter, which must stay first in its sample
_MAX_LEADING_UNITS = 64  # SEI and parameter sets before a picture: a handful in real streams

Convert = Callable[[bytes, Conversion, int], Fragment]


class Splicer:
    """Feed it one segment in pieces of any size, then call `finish`. Both raise Mp4Error on a bad one."""

    def __init__(
        self, conversion: Conversion, file_offset: int = 0, convert: Convert = convert_fragment
    ) -> None:
        self._convert = convert
        self._conversion = conversion
        self._track = conversion.source
        self._at = file_offset  # of the next byte that has not been dealt with
        self._held: list[Buffer] = []  # the start of something that is needed whole
        self._missing = 0  # bytes still to come before `_held` is worth another look
        self._fragment: tuple[int, Fragment] | None = None  # a moof that waits for its mdat, and its offset
        self._syncs: deque[tuple[int, int, int]] = deque()  # offset, size, and clear bytes at its start
        self._samples = (0, 0)  # start and end of the samples in the current mdat
        self._mdat_end = 0
        self._fragments = 0
        self.independent = True  # whether it decodes whole without the previous segment of its own rung
        self.started = False  # whether the first picture has been seen

    def feed(self, chunk: Buffer) -> list[Buffer]:
        if self._held:
            if len(chunk) < self._missing:
                self._held.append(chunk)
                self._missing -= len(chunk)
                return []
            view = memoryview(chunk)
            whole, rest = b"".join([*self._held, view[: self._missing]]), view[self._missing :]
            self._held = []
            return self.feed(whole) + self.feed(rest)
        out: list[Buffer] = []
        data = memoryview(chunk)
        while data:
            used = self._in_mdat(data, out) if self._at < self._mdat_end else self._box(data, out)
            if used > len(data):
                self._held, self._missing = [data], used - len(data)
                break
            self._at += used
            data = data[used:]
        return out

    def finish(self) -> None:
        if self._held or self._fragment or self._at < self._mdat_end:
            raise Mp4Error("the segment ends in the middle of a box")
        if not self._fragments:
            raise Mp4Error("the segment has no samples")

    # `_box` and `_in_mdat` return how many bytes they dealt with, or how many they need if `data` is short.

    def _box(self, data: memoryview, out: list[Buffer]) -> int:
        if (box := box_at(data, 0)) is None:
            return 8 if len(data) < 8 else 16
        if not box.kind.isalnum():
            raise Mp4Error(f"the segment is not MP4: it has a box named {label(box.kind)}")
        if box.kind == b"mdat":
            self._open_mdat(box, out)
            return box.body
        if box.end > len(data):
            return box.end
        if box.kind == b"moof":
            if self._fragment:
                raise Mp4Error("a moof box has no mdat box")
            self._fragment = self._at, self._convert(bytes(data[: box.end]), self._conversion, self._at)
        elif box.kind not in _DROPPED and (box.kind != b"prft" or self._same_clock()):
            out.append(data[: box.end])
        return box.end

    def _same_clock(self) -> bool:
        target = self._conversion.target
        return (self._track.id, self._track.timescale) == (target.id, target.timescale)

    def _open_mdat(self, box: Box, out: list[Buffer]) -> None:
        if self._fragment is None:
            raise Mp4Error("an mdat box has no moof box")
        (moof_at, fragment), self._fragment = self._fragment, None
        start = moof_at + fragment.data_start
        self._samples, self._mdat_end = (start, start + fragment.data_bytes), self._at + box.end
        if start < self._at + box.body or self._samples[1] > self._mdat_end:
            raise Mp4Error("a fragment's samples lie outside its mdat box")
        if not self._fragments and not any(offset == 0 for offset, _ in fragment.sync_samples[:1]):
            self.independent, self.started = False, True
        self._fragments += 1
        syncs = zip(fragment.sync_samples, fragment.clear_bytes, strict=True)
        self._syncs.extend((start + offset, size, clear_bytes) for (offset, size), clear_bytes in syncs)
        size = 8 + fragment.data_bytes + len(fragment.sync_samples) * len(self._track.parameter_sets)
        if size >> 32:
            raise Mp4Error("the mdat box would outgrow its size field")
        out.append(fragment.moof + struct.pack(">I4s", size, b"mdat"))

    def _in_mdat(self, data: memoryview, out: list[Buffer]) -> int:
        start, end = self._samples
        if not start <= self._at < end:  # padding around the samples
            return min(len(data), (start if self._at < start else self._mdat_end) - self._at)
        if self._syncs and self._syncs[0][0] == self._at:
            return self._sync_sample(data, out)
        used = min(len(data), (self._syncs[0][0] if self._syncs else end) - self._at)
        out.append(data[:used])
        return used

    def _sync_sample(self, data: memoryview, out: list[Buffer]) -> int:
        (_, size, clear_bytes), length_bytes = self._syncs[0], self._track.nal_length_bytes
        used = 0
        if length_bytes:
            if len(data) < (needed := min(size, _DELIMITER_BYTES)):
                return needed
            if not self.started and (needed := self._check_first_picture(data, size)):
                return needed
            length, kind = self._unit(data, 0, size)
            if kind == (9 if self._track.family == "h264" else 35) and length_bytes + length <= len(data):
                if (used := length_bytes + length) > clear_bytes:
                    raise Mp4Error("an access unit delimiter is encrypted")
                out.append(data[:used])
            out.append(self._track.parameter_sets)
        self.started = True
        self._syncs.popleft()
        return used

    def _unit(self, data: memoryview, at: int, sample_bytes: int) -> tuple[int, int]:
        """The length and type of the NAL unit at `at` in a sample."""
        body = at + self._track.nal_length_bytes
        length = int.from_bytes(data[at:body])
        if not length or body + length > sample_bytes or data[body] >> 7:
            raise Mp4Error("a sync sample is not made of NAL units")
        return length, data[body] & 31 if self._track.family == "h264" else data[body] >> 1

    def _check_first_picture(self, data: memoryview, size: int) -> int:
        """Notes whether the first picture is an IDR. Returns the bytes needed to tell, or 0 when done."""
        h264, length_bytes = self._track.family == "h264", self._track.nal_length_bytes
        at = 0
        for _ in range(_MAX_LEADING_UNITS):
            if at + length_bytes >= size:
                break
            if at + length_bytes >= len(data):
                return at + length_bytes + 1
            length, kind = self._unit(data, at, size)
            if kind <= (5 if h264 else 31):
                # After a CRA or a recovery point, pictures may refer to the segment before.
                self.independent = kind == 5 if h264 else 16 <= kind <= 20
                return 0
            at += length_bytes + length
        raise Mp4Error("the first sample holds no picture")
