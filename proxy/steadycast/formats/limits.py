"""Limits on what is read. Each is far above real use, and is there to bound time and memory."""

from steadycast.errors import SteadycastError

MAX_MANIFEST_BYTES = 16 * 2**20  # a day of live timeline with no repeats, in ten sets, is about 10 MB
MAX_MPD_DEPTH = 32  # the schema's own elements nest 8 deep
MAX_EXPANDED_BYTES = 128 * 2**20  # the largest MPD, all of it SegmentURLs under a long BaseURL, fits
MAX_REPRESENTATIONS = 50_000  # a day of five-minute periods with twenty each is under 6,000
MAX_SEGMENTS = 2_000_000  # for one Representation: 23 days of one-second segments
MAX_LINKS = 64  # remote elements that are fetched for one manifest; a film has a few dozen breaks at most
MAX_LINK_DEPTH = 3  # a remote element may be a link in turn
MAX_INDEX_READS = 256  # for one Representation's nested indexes, each of which is a request
MAX_RUNGS = 64  # real ladders have up to about 15
MAX_PLAYLIST_LINES = 500_000  # a day of one-second segments, each with a date and a key, is 350,000
MAX_PLAYLIST_LINE_BYTES = 2**17  # a key's data: URI is a few KB
MAX_VARIANTS = (
    4096  # with renditions; ten rungs in three codecs, with four audio groups on five CDNs, are 600
)
MAX_PLAYLISTS = 128  # media playlists that are read for one multivariant playlist
MAX_KEY_SYSTEMS = 16  # in force at once; there are four in common use
MAX_HEADER_BOX_BYTES = 16 * 2**20  # any box but mdat, since it is held whole
MAX_MDAT_BYTES = 2**30  # ten seconds of 8K are about 100 MB
MAX_FRAGMENT_SAMPLES = 100_000  # 14 minutes at 120 frames a second


class ManifestError(SteadycastError):
    """A manifest, or a part of one, cannot be understood."""


class Mp4Error(SteadycastError):
    """An init segment, index or media segment cannot be understood."""
