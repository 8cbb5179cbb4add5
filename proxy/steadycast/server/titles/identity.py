"""When two viewers watch the same thing: the names of titles and of ladders."""

import hashlib
from collections.abc import Callable
from dataclasses import replace

from steadycast.formats.locators import Locator
from steadycast.formats.presentation import MediaSet, Representation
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


def own_key(key: str, viewer_id: str, identity: str) -> str:
    """For the ladder of one live viewer, whose URLs are signed anew at each refresh."""
    return key[:SET_KEY_CHARACTERS] + _digest(viewer_id + identity)[: len(key) - SET_KEY_CHARACTERS]


def marked_key(key: str, mark: str) -> str:
    """For the ladder of those who send the same credentials, where its URLs were signed for them."""
    return own_key(key, mark, key)


def without_tokens(one: MediaSet, plain: Callable[[str], str]) -> MediaSet:
    """With `plain` applied to each URL that a ladder's key covers."""

    def located(locator: Locator) -> Locator:
        return locator._replace(url=plain(locator.url))

    def rung_of(rung: Representation) -> Representation:
        if segments := rung.segments:
            listed = tuple(map(located, segments.listed[:1]))
            segments = replace(segments, template=plain(segments.template), listed=listed)
        init, index = (None if part is None else located(part) for part in (rung.init, rung.index))
        return replace(rung, init=init, index=index, segments=segments)

    return replace(one, representations=tuple(map(rung_of, one.representations)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()
