"""The manifest formats that are understood, and which of them a document is in."""

from steadycast.formats.dash.dash_format import DashFormat
from steadycast.formats.hls.hls_format import HLS
from steadycast.formats.interface import Format
from steadycast.formats.urls import without_query

FORMATS: tuple[Format, ...] = (DashFormat(), HLS)
SNIFF_BYTES = 2**16  # room for a licence in a comment before anything else
_SUFFIXES = tuple(one.suffix for one in FORMATS)


def is_manifest_name(url: str) -> bool:
    return without_query(url).lower().endswith(_SUFFIXES)


def is_manifest(start: bytes) -> bool | None:
    """None if more of the body is needed to tell."""
    verdicts = {one.recognises(start) for one in FORMATS}
    return True if True in verdicts else None if None in verdicts else False


def format_of(data: bytes) -> Format:
    """The first format if none knows the document, so that its reader says what is wrong."""
    return next((one for one in FORMATS if one.recognises(data[:SNIFF_BYTES])), FORMATS[0])
