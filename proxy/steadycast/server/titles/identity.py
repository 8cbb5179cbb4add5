"""When two viewers watch the same thing: the names of titles and of ladders."""

import hashlib

from steadycast.formats.presentation import MediaSet
from steadycast.formats.urls import without_query

SET_KEY_CHARACTERS = 8


def title_name(mpd_url: str, one: MediaSet) -> str:
    return f"{mpd_url}#{one.key}"


def ladder_key(mpd_url: str, one: MediaSet, live: bool) -> str:
    """The first part names the set. The rest covers its URLs, so only who has seen those can know it."""
    urls: list[object] = [without_query(mpd_url), one.key]
    for rung in one.representations:
        segments = rung.segments
        media = segments and (segments.template or (None if live else segments.listed[:1]))
        urls += [rung.id, rung.bandwidth_bps, rung.init, rung.index, media]
    return _digest(one.key)[:SET_KEY_CHARACTERS] + _digest(repr(urls))[:24]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()
