"""HLS behind the `Format` interface, which sees one playlist at a time."""

from steadycast.formats.hls.media_playlist import read_media
from steadycast.formats.hls.multivariant import is_multivariant, read_multivariant
from steadycast.formats.hls.playlist_text import looks_like_playlist
from steadycast.formats.hls.stretches import join_playlists
from steadycast.formats.limits import ManifestError
from steadycast.formats.presentation import Manifest, MediaSet, Reachable, Representation
from steadycast.formats.urls import without_query


class HlsFormat:
    content_type = "application/vnd.apple.mpegurl"
    suffix = ".m3u8"
    empty_edits = False  # ffmpeg writes one that differs by rung, and web players ignore it

    recognises = staticmethod(looks_like_playlist)

    def read(self, data: bytes, url: str, reachable: Reachable) -> Manifest:
        """A media playlist by itself is a set of one rung."""
        if is_multivariant(data):
            return read_multivariant(data, url)
        playlist, plain = read_media(data, url), without_query(url)
        if not playlist.stretches:
            raise ManifestError("the playlist lists no variants and no segments")
        rung = Representation(0, plain.rpartition("/")[2], 0, 0, 0, "", "", url)
        one, live = MediaSet(0, 0, "0", "0", "video", (rung,)), not playlist.ended
        sets = join_playlists(one, [playlist], live)
        return Manifest(plain, live, playlist.target_s if live else 0.0, tuple(sets))

    def escape(self, text: str) -> bytes:
        return text.replace('"', "%22").encode()


HLS = HlsFormat()
