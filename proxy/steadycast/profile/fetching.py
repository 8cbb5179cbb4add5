"""Reads what a command is pointed at: local files, or URLs through the proxy's own origin client."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from pydantic import SecretStr

from steadycast.errors import SteadycastError
from steadycast.formats.limits import MAX_MDAT_BYTES
from steadycast.formats.locators import Locator
from steadycast.formats.urls import split, without_query
from steadycast.server.http.headers import Headers, nobody, operator, parsed
from steadycast.server.origin.allowed import AllowedOrigins, Place
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import OriginError
from steadycast.server.origin.transport import Transport
from steadycast.server.settings import CacheSettings, check_header
from steadycast.server.telemetry.tally import Tally

_TIMEOUT_S = 60.0  # no player is waiting
_CONNECTIONS = 100


class MissingError(SteadycastError):
    """There is no such file, or the origin answers 404."""


def is_url(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def read_headers(lines: Sequence[str]) -> Headers:
    """Those of `--header`. An error does not quote them."""
    try:
        return parsed(check_header(SecretStr(line)).get_secret_value() for line in lines)
    except ValueError as error:
        raise SteadycastError(f"--header {error}") from None


class _Anywhere(AllowedOrigins):
    """Whoever runs the command chose the manifest, so it may lead to any web server."""

    def __init__(self, mpd_url: str) -> None:
        super().__init__(())
        self._own = AllowedOrigins(["".join(split(mpd_url)[:2])])

    def url(self, place: Place) -> str:
        return place.target

    def place(self, url: str) -> Place | None:
        return Place(0, url) if is_url(url) else None

    def takes_credentials(self, place: Place) -> bool:
        return self._own.reachable(place.target)


class Fetcher:
    """Reads URLs, and local files only for an MPD that is itself a local file."""

    def __init__(self, *, local: bool, mpd_url: str = "", headers: Sequence[str] = ()) -> None:
        """`headers` go to the server of `mpd_url` alone."""
        self._asker = operator(read_headers(headers)) if headers else nobody()
        transport = Transport(_TIMEOUT_S, _CONNECTIONS, trust_env=True)
        self._client = OriginClient(_Anywhere(mpd_url), transport, CacheSettings(size_mb=0), Tally())
        self._local = local

    async def aclose(self) -> None:
        await self._client.close()

    async def read(self, locator: Locator, limit_bytes: int = MAX_MDAT_BYTES) -> tuple[bytes, str]:
        """The bytes, and the URL after redirects."""
        name = without_query(locator.url)
        if path := self._path(locator):
            name, url = str(path), locator.url
            data = await asyncio.to_thread(read_file, path, locator, limit_bytes)
        elif is_url(locator.url):
            data, url = await self._download(locator, limit_bytes)
        else:
            raise SteadycastError(f"{name}: only http and https addresses are followed")
        if len(data) > limit_bytes:
            raise SteadycastError(f"{name}: it is larger than the limit of {limit_bytes >> 20} MiB")
        if locator.size_bytes not in (None, len(data)):
            raise SteadycastError(f"{name}: it ends before the byte range that the MPD names")
        return data, url

    def size(self, locator: Locator) -> int | None:
        """The size, where that needs no download."""
        path = self._path(locator)
        return locator.size_bytes or (path.stat().st_size if path and path.is_file() else None)

    def _path(self, locator: Locator) -> Path | None:
        if self._local and locator.url.startswith("file:"):
            return Path(url2pathname(urlsplit(locator.url).path))
        return None

    async def _download(self, locator: Locator, limit_bytes: int) -> tuple[bytes, str]:
        try:
            with await self._client.open(locator, self._asker) as reader:
                return await reader.read_all(limit_bytes), reader.answer.url
        except OriginError as error:
            name = without_query(locator.url)
            if error.status == 404:
                raise MissingError(f"{name}: the origin answers 404") from None
            raise SteadycastError(f"{name}: {error}") from None


def read_file(path: Path, locator: Locator, limit_bytes: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise SteadycastError(f"{path}: it is not a file")
        with path.open("rb") as file:
            file.seek(locator.byte_range[0] if locator.byte_range else 0)
            return file.read(min(locator.size_bytes or path.stat().st_size, limit_bytes + 1))
    except FileNotFoundError:
        raise MissingError(f"{path}: no such file") from None
    except (OSError, ValueError, OverflowError) as error:
        raise SteadycastError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from error
