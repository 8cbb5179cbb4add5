"""Fetches the parts of a manifest that are kept elsewhere, so that they can be steered with the rest."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from steadycast.errors import SteadycastError
from steadycast.formats.interface import Format, Linking
from steadycast.formats.limits import MAX_LINK_DEPTH, MAX_LINKS, MAX_MANIFEST_BYTES, ManifestError
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import Manifest
from steadycast.formats.urls import sendable
from steadycast.server.titles.privacy import Authority

# Gives the document and its URL after redirects, or None if it is not to be asked for.
ReadLink = Callable[[str, int], Awaitable[tuple[bytes, str] | None]]

_PATIENCE_S = 2.0  # for all of them: the init segments are still to come, and the player waits


async def with_linked(
    form: Format, data: bytes, manifest: Manifest, read: ReadLink, note: Callable[[str], None]
) -> bytes:
    """`data` itself if nothing was put in place. `note` is told why a link stays."""
    if not isinstance(form, Linking):
        return data
    links, until_s, left = manifest.links, time.monotonic() + _PATIENCE_S, MAX_LINKS
    failed: set[str] = set()

    async def fetch(url: str, most_bytes: int) -> tuple[bytes, str] | None:
        try:
            async with asyncio.timeout(until_s - time.monotonic()):
                return None if url in failed else await read(url, most_bytes)
        except (SteadycastError, TimeoutError) as error:
            failed.add(url)
            note(str(error) or "the origin was too slow")
            return None

    for _ in range(MAX_LINK_DEPTH):
        if (left := left - len(links)) < 0:
            note(f"there are more than the limit of {MAX_LINKS}")
            break
        documents = await asyncio.gather(*(fetch(url, MAX_MANIFEST_BYTES // len(links)) for url in links))
        if not any(documents):
            break
        try:
            whole = await asyncio.to_thread(form.with_links, data, manifest.url, documents)
            links = (await asyncio.to_thread(form.read, whole, manifest.url, lambda url: True)).links
        except ManifestError as error:
            note(str(error))
            break
        data = whole
    return data


async def read_link(authority: Authority, url: str, most_bytes: int) -> tuple[bytes, str] | None:
    """As the viewer, and only from a configured origin."""
    if not authority.upstream.origins.reachable(url):
        return None
    data, answer = await authority.for_link(url).fetch(Locator(sendable(url)), most_bytes)
    if "Set-Cookie" in answer.headers:
        raise SteadycastError("it comes with a cookie, which the player must get for itself")
    return data, answer.url
