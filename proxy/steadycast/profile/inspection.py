"""How the proxy would treat a manifest, by the same code that it serves with."""

import asyncio
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from urllib.request import url2pathname

from steadycast.errors import SteadycastError
from steadycast.formats.interface import Format
from steadycast.formats.limits import MAX_HEADER_BOX_BYTES, MAX_MANIFEST_BYTES, ManifestError
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import Manifest, MediaSet
from steadycast.formats.registry import format_of
from steadycast.formats.treatment import Treatment, Verdict, judge_set, urls_of
from steadycast.formats.urls import split, without_query
from steadycast.profile.fetching import is_url, read_file, read_headers
from steadycast.server.http.credentials import Harmless
from steadycast.server.http.headers import Asker, Headers
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import OriginError
from steadycast.server.process.config import Given, load_settings
from steadycast.server.settings import Settings
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.findings import Read
from steadycast.server.titles.links import read_link, with_linked
from steadycast.server.titles.playlist_sets import steerable, with_playlists
from steadycast.server.titles.privacy import Authority
from steadycast.server.titles.probe import probe


@dataclass(frozen=True)
class SetReport:
    media_set: MediaSet
    verdict: Verdict
    confirmed: bool  # False if it rests on the manifest alone, because the media was not at hand
    needs_hosts: tuple[str, ...]  # for a file: the servers that would have to be origins
    # The headers that may be credentials, and so stop these.
    not_cached_for: tuple[str, ...] = ()
    not_measured_for: tuple[str, ...] = ()


async def inspect(
    location: str, extra_origins: Sequence[str] = (), headers: Sequence[str] = (), config: Path | None = None
) -> tuple[Manifest, list[SetReport]]:
    """A file is judged without the network. For a URL, only its own server and `extra_origins` are asked.

    `headers` are a player's, and `config` is the proxy's settings file.
    """
    flags = {"origin": Given("".join(split(location)[:2]), "the MPD's server")}
    if extra_origins or not config:
        flags["extra_origins"] = Given(list(extra_origins), "--extra-origin")
    sent = read_headers(headers)
    try:
        if not is_url(location):
            return await _inspect_file(location)
        return await _inspect_url(location, load_settings(config, os.environ if config else {}, flags), sent)
    except SteadycastError as error:
        name = without_query(location) if is_url(location) else location
        raise SteadycastError(str(error) if name in str(error) else f"{name}: {error}") from None


async def _inspect_url(url: str, settings: Settings, headers: Headers) -> tuple[Manifest, list[SetReport]]:
    upstream = OriginClient.configured(settings, Tally())
    harmless = Harmless(settings.credentials.harmless_headers, settings.credentials.harmless_cookies)
    asker, reachable = Asker(headers, harmless=harmless), upstream.origins.reachable

    async def report(one: MediaSet) -> SetReport:
        if (verdict := judge_set(one, reachable)).treatment is Treatment.PASS:
            return SetReport(one, verdict, True, ())
        access = authority.for_viewer(one)
        found = await _report(form, one, verdict, partial(access.read, most_bytes=MAX_HEADER_BOX_BYTES), ())
        await authority.check_public(access)
        not_cached_for = authority.not_cached_for(one, access.saw_public) or access.renewals
        return replace(
            found, not_cached_for=not_cached_for, not_measured_for=authority.for_measuring(one).stopped_by
        )

    async def fetch(locator: Locator) -> tuple[bytes, str]:
        data, answer = await authority.for_viewer(wanted[0]).fetch(locator, MAX_MANIFEST_BYTES)
        return data, answer.url

    try:
        with await upstream.open(Locator(url), asker) as reader:
            data = await reader.read_all(MAX_MANIFEST_BYTES)
        form, authority = format_of(data), Authority.given(upstream, asker, reader.answer)
        manifest = form.read(data, reader.answer.url, reachable)
        if (
            whole := await with_linked(form, data, manifest, partial(read_link, authority), _warn)
        ) is not data:
            manifest = form.read(whole, reader.answer.url, reachable)
        wanted = steerable(manifest.sets, reachable)
        manifest = await with_playlists(manifest, fetch, wanted)
        return manifest, list(await asyncio.gather(*map(report, manifest.sets)))
    except OriginError as error:
        advice = "; if it needs credentials, give them with --header" if error.status in (401, 403) else ""
        raise SteadycastError(f"{error}{advice}") from None
    finally:
        await upstream.close()


async def _inspect_file(name: str) -> tuple[Manifest, list[SetReport]]:
    async def read(locator: Locator) -> bytes:
        if not locator.url.startswith("file:"):
            raise SteadycastError("it is not a local file")
        return read_file(Path(url2pathname(split(locator.url)[2])), locator, MAX_HEADER_BOX_BYTES)

    async def fetch(locator: Locator) -> tuple[bytes, str]:
        return await read(locator), locator.url

    url = Path(name).absolute().as_uri()
    if len(data := read_file(Path(name), Locator(url), MAX_MANIFEST_BYTES)) > MAX_MANIFEST_BYTES:
        raise ManifestError(f"the manifest is larger than the limit of {MAX_MANIFEST_BYTES // 2**20} MiB")
    form = format_of(data)
    manifest = form.read(data, url, lambda url: True)
    at_hand = [one for one in steerable(manifest.sets, lambda url: True) if _is_local(one)]
    manifest, reports = await with_playlists(manifest, fetch, at_hand), []
    for one in manifest.sets:
        urls = {url for rung in one.representations for url in urls_of(rung) if is_url(url)}
        hosts = tuple(sorted({"".join(split(url)[:2]) for url in urls}))
        reports.append(await _report(form, one, judge_set(one, lambda url: True), read, hosts, offline=True))
    return manifest, reports


def _warn(problem: str) -> None:
    logging.getLogger(__name__).warning("a remote element is left as it is: %s", problem)


def _is_local(one: MediaSet) -> bool:
    urls = (rung.base_url for rung in one.representations)
    return all(url.startswith("file:") and os.path.isfile(url2pathname(split(url)[2])) for url in urls)


async def _report(
    form: Format, one: MediaSet, verdict: Verdict, read: Read, hosts: tuple[str, ...], offline: bool = False
) -> SetReport:
    if verdict.treatment is Treatment.PASS:
        return SetReport(one, verdict, True, ())
    if one.self_contained and not one.aligned:  # its media playlists are not at hand
        return SetReport(one, verdict, False, hosts)
    findings = await probe(form, one, verdict, read, thorough=True)
    if offline and findings.verdict.cause == "unreachable":
        return SetReport(one, verdict, False, hosts)
    return SetReport(findings.media_set, findings.verdict, True, hosts)
