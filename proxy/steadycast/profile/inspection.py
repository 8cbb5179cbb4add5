"""How the proxy would treat an MPD, by the same code that it serves with."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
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
from steadycast.profile.fetching import is_url, read_file
from steadycast.server.http.headers import nobody
from steadycast.server.origin.client import OriginClient
from steadycast.server.process.config import Given, load_settings
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.probe import Read, probe


@dataclass(frozen=True)
class SetReport:
    media_set: MediaSet
    verdict: Verdict
    confirmed: bool  # False if it rests on the MPD alone, because the media was not at hand
    needs_hosts: tuple[str, ...]  # for a file: the servers that would have to be origins


async def inspect(location: str, extra_origins: Sequence[str] = ()) -> tuple[Manifest, list[SetReport]]:
    """A file is judged without the network. For a URL, only its own server and `extra_origins` are asked."""
    try:
        return await (_inspect_url(location, extra_origins) if is_url(location) else _inspect_file(location))
    except SteadycastError as error:
        name = without_query(location) if is_url(location) else location
        raise SteadycastError(str(error) if name in str(error) else f"{name}: {error}") from None


async def _inspect_url(url: str, extra_origins: Sequence[str]) -> tuple[Manifest, list[SetReport]]:
    flags = {
        "origin": Given("".join(split(url)[:2]), "the MPD's server"),
        "extra_origins": Given(list(extra_origins), "--extra-origin"),
    }
    upstream = OriginClient.configured(load_settings(None, {}, flags), Tally())

    async def read(locator: Locator) -> bytes:
        return await upstream.read(locator, nobody(), MAX_HEADER_BOX_BYTES)

    try:
        with await upstream.open(Locator(url), nobody()) as reader:
            data = await reader.read_all(MAX_MANIFEST_BYTES)
        reachable = upstream.origins.reachable
        form = format_of(data)
        manifest = form.read(data, reader.answer.url, reachable)
        reports = (_report(form, one, judge_set(one, reachable), read, ()) for one in manifest.sets)
        return manifest, list(await asyncio.gather(*reports))
    finally:
        await upstream.close()


async def _inspect_file(name: str) -> tuple[Manifest, list[SetReport]]:
    async def read(locator: Locator) -> bytes:
        if not locator.url.startswith("file:"):
            raise SteadycastError("it is not a local file")
        return read_file(Path(url2pathname(split(locator.url)[2])), locator, MAX_HEADER_BOX_BYTES)

    url = Path(name).absolute().as_uri()
    if len(data := read_file(Path(name), Locator(url), MAX_MANIFEST_BYTES)) > MAX_MANIFEST_BYTES:
        raise ManifestError(f"the MPD is larger than the limit of {MAX_MANIFEST_BYTES // 2**20} MiB")
    form = format_of(data)
    manifest = form.read(data, url, lambda url: True)
    reports = []
    for one in manifest.sets:
        urls = {url for rung in one.representations for url in urls_of(rung) if is_url(url)}
        hosts = tuple(sorted({"".join(split(url)[:2]) for url in urls}))
        reports.append(await _report(form, one, judge_set(one, lambda url: True), read, hosts, offline=True))
    return manifest, reports


async def _report(
    form: Format, one: MediaSet, verdict: Verdict, read: Read, hosts: tuple[str, ...], offline: bool = False
) -> SetReport:
    if verdict.treatment is Treatment.PASS:
        return SetReport(one, verdict, True, ())
    findings = await probe(form, one, verdict, read, thorough=True)
    if offline and findings.verdict.cause == "unreachable":
        return SetReport(one, verdict, False, hosts)
    return SetReport(findings.media_set, findings.verdict, True, hosts)
