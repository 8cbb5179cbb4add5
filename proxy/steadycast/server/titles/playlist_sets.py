"""From a multivariant playlist and its media playlists to one manifest, with a set for each stretch."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

from steadycast.errors import SteadycastError
from steadycast.formats.hls.media_playlist import MediaPlaylist, read_media
from steadycast.formats.hls.multivariant import Multivariant
from steadycast.formats.hls.playlist_text import meaningful_url
from steadycast.formats.hls.stretches import join_playlists
from steadycast.formats.limits import MAX_PLAYLISTS
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import Manifest, MediaSet, Reachable
from steadycast.formats.treatment import Treatment, judge_set

# A set's playlists by rung, or why they cannot be had.
Outcome = tuple[MediaPlaylist, ...] | str
# A file's bytes, and its URL after redirects.
Fetch = Callable[[Locator], Awaitable[tuple[bytes, str]]]


def steerable(sets: Sequence[MediaSet], reachable: Reachable) -> list[MediaSet]:
    return [one for one in sets if judge_set(one, reachable).treatment is not Treatment.PASS]


async def outcomes(
    sets: Sequence[MediaSet], get: Callable[[MediaSet, str], Awaitable[MediaPlaylist]]
) -> dict[str, Outcome]:
    """By the set's key. `get` is given a rung's URL, and raises SteadycastError."""

    async def of_rung(one: MediaSet, name: str, url: str) -> MediaPlaylist | str:
        try:
            return await get(one, url)
        except SteadycastError as error:
            return f"the playlist of {name} cannot be used: {error}"

    async def of_set(one: MediaSet, count: int) -> Outcome:
        if count > MAX_PLAYLISTS:
            return f"the video has more than the limit of {MAX_PLAYLISTS} playlists"
        found = await asyncio.gather(*(of_rung(one, rung.id, rung.base_url) for rung in one.representations))
        faults = (each for each in found if isinstance(each, str))
        return next(faults, None) or tuple(each for each in found if not isinstance(each, str))

    counts = accumulate(len(one.representations) for one in sets)
    return dict(zip((one.key for one in sets), await asyncio.gather(*map(of_set, sets, counts)), strict=True))


def playlists_in(found: Mapping[str, Outcome]) -> list[MediaPlaylist]:
    return [playlist for outcome in found.values() if not isinstance(outcome, str) for playlist in outcome]


def joined_manifest(url: str, sets: Sequence[MediaSet], found: Mapping[str, Outcome], live: bool) -> Manifest:
    """A set that is not in `found` stays as it is. With `live`, a stream that has ended stays live."""
    playlists, joined = playlists_in(found), list[MediaSet]()
    live = live or not all(playlist.ended for playlist in playlists)
    for one in sets:
        if (outcome := found.get(one.key)) is None:
            joined.append(one)
        else:
            joined += (
                [replace(one, problem=outcome)]
                if isinstance(outcome, str)
                else join_playlists(one, outcome, live)
            )
    period_s = max((playlist.target_s for playlist in playlists), default=0.0) if live else 0.0
    return Manifest(url, live, period_s, tuple(joined))


async def with_playlists(manifest: Manifest, fetch: Fetch, sets: Sequence[MediaSet]) -> Manifest:
    """For commands, which read a title once: those sets with their segments. Any other manifest is whole."""
    if not isinstance(manifest, Multivariant):
        return manifest

    async def get(one: MediaSet, url: str) -> MediaPlaylist:
        data, url = await fetch(Locator(url))
        return read_media(data, meaningful_url(data, url), manifest.variables)

    return joined_manifest(manifest.url, manifest.sets, await outcomes(sets, get), live=False)
