"""The format and amount of the audio in a segment."""

from steadycast.formats.ts.packets import TsError

AAC = 0x0F
NAMES = {AAC: "AAC", 0x11: "AAC in LATM", 0x03: "MPEG-1", 0x04: "MPEG-2", 0x81: "AC-3", 0x87: "E-AC-3"}
_ADTS_HEADER_BYTES = 7
_RATES_HZ = (96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350)
# Where a frame of constant size states its rate and channels.
_FORMAT_FIELDS = {0x03: (1, b"\xff\xfc\xc0"), 0x04: (1, b"\xff\xfc\xc0"), 0x81: (4, b"\xfe\xff\xe0")}
_FORMAT_FIELDS[0x87] = (4, b"\xff\xf8")


def read_sound(stream_type: int, data: bytes) -> tuple[str, int | None]:
    """Its format, and its length in frames for AAC and else in bytes. None if it cannot be measured."""
    if stream_type == AAC:
        return _adts(data)
    if stream_type not in _FORMAT_FIELDS:
        return NAMES[stream_type], None
    at, mask = _FORMAT_FIELDS[stream_type]
    fields = bytes(byte & kept for byte, kept in zip(data[at : at + len(mask)], mask, strict=False))
    return f"{NAMES[stream_type]} {fields.hex()}", len(data)


def _adts(data: bytes) -> tuple[str, int | None]:
    at = frames = 0
    while at + _ADTS_HEADER_BYTES <= len(data) and data[at] == 0xFF and data[at + 1] & 0xF6 == 0xF0:
        size_bytes = int.from_bytes(data[at + 3 : at + 6]) >> 5 & 0x1FFF
        if size_bytes < _ADTS_HEADER_BYTES:
            raise TsError(f"an AAC frame says that it has {size_bytes} bytes")
        frames += 1 + (data[at + 6] & 3)
        at += size_bytes
    if not frames:
        return NAMES[AAC], None
    fields = int.from_bytes(data[2:4])
    if (rate := fields >> 10 & 15) >= len(_RATES_HZ):
        raise TsError(f"its AAC has the reserved sampling rate {rate}")
    name = f"AAC type {1 + (fields >> 14)} at {_RATES_HZ[rate]} Hz, channel layout {fields >> 6 & 7}"
    return name, frames if at == len(data) else None
