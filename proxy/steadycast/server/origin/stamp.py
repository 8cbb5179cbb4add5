"""What tells one version of an origin's file from another, once its response has been let go."""

import zlib

from steadycast.server.http.headers import Headers


class Stamp:
    __slots__ = ("_checksum", "_length", "_modified", "_summed_bytes", "_tag")

    def __init__(self, status: int, headers: Headers, length: int | None) -> None:
        tag = headers.get("ETag", "")
        self._tag = "" if tag.startswith("W/") else tag
        self._modified = headers.get("Last-Modified", "")
        # Of the whole file, or empty if that is not known.
        self._length = str(length or "")
        if status == 206:
            self._length = headers.get("Content-Range", "").partition("/")[2].strip("* ")
        self._checksum = self._summed_bytes = 0

    def add(self, chunk: bytes) -> None:
        if not self._tag:
            self._checksum = zlib.crc32(chunk, self._checksum)
            self._summed_bytes += len(chunk)

    def contradicts(self, later: "Stamp") -> bool:
        """Whether the headers show two versions."""
        pairs = (self._length, later._length), (self._tag or self._modified, later._tag or later._modified)
        return any(ours and theirs and ours != theirs for ours, theirs in pairs)

    def goes_on_as(self, later: "Stamp", body: bytes) -> bool:
        """Whether a later answer to the same request surely begins with all that had come of this one."""
        if self._tag:
            return self._tag == later._tag and not self.contradicts(later)
        return zlib.crc32(memoryview(body)[: self._summed_bytes]) == self._checksum
