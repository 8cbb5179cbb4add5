"""Tells a manifest from any other body by its first bytes, and reads one whole."""

import asyncio
import zlib

from steadycast.formats.limits import MAX_MANIFEST_BYTES, ManifestError
from steadycast.formats.registry import SNIFF_BYTES, is_manifest
from steadycast.server.origin.shared_response import BodyReader, SharedResponse


def _plain(answer: SharedResponse, data: bytes, most_bytes: int) -> bytes:
    """As much of the start of a body as can be decoded, up to a limit."""
    if answer.headers.get("Content-Encoding", "identity").lower() == "identity":
        return data[:most_bytes]
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(data, most_bytes)
    except zlib.error:
        return b"?" * 4


async def sniff(reader: BodyReader) -> tuple[list[bytes], bool]:
    """Goes by content, since origins give manifests all sorts of names and types. Returns what it read."""
    answer, read = reader.answer, list[bytes]()
    verdict: bool | None = answer.derived.get("is manifest")
    while verdict is None and sum(map(len, read)) < SNIFF_BYTES and (chunk := await reader.read()):
        read.append(chunk)
        if len(read) == 1 and chunk[4:8].isalnum() and chunk[0] == 0 and len(chunk) >= 8:
            verdict = False  # an MP4 box
        else:
            verdict = is_manifest(_plain(answer, b"".join(read), SNIFF_BYTES))
    answer.derived["is manifest"] = bool(verdict)
    return read, bool(verdict)


async def read_whole(reader: BodyReader, read: list[bytes]) -> bytes:
    """Reads on into `read`, but not far beyond the limit: the rest can still be relayed."""
    size_bytes = sum(map(len, read))
    while max(size_bytes, reader.answer.length or 0) <= MAX_MANIFEST_BYTES and (chunk := await reader.read()):
        read.append(chunk)
        size_bytes += len(chunk)
    if max(size_bytes, reader.answer.length or 0) > MAX_MANIFEST_BYTES:
        raise ManifestError(f"the manifest is larger than the limit of {MAX_MANIFEST_BYTES // 2**20} MiB")
    if "Content-Encoding" not in reader.answer.headers:
        return b"".join(read)
    return await asyncio.to_thread(_plain, reader.answer, b"".join(read), MAX_MANIFEST_BYTES + 1)
