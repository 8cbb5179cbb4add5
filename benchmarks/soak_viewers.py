"""The soak's viewers. They play in real time, misbehave now and then, and check every body."""

import asyncio
import contextlib
import random
import time
from collections import Counter
from dataclasses import dataclass, field

import aiohttp
from yarl import URL

from benchmarks.soak_manifests import DashReader, HlsReader
from benchmarks.soak_media import AUDIO, LADDER, SEGMENT_S, Media, Segment
from benchmarks.soak_origin import MANIFESTS, shortened

TOKEN = "hush"  # in some URLs, and so never to be seen in a log
PATIENCE_S = 4  # the proxy's, with a player that reads nothing
IDLE_S = 8  # after which the proxy begins to forget a viewer
_AHEAD, _ATTEMPTS = 3, 4
_AFTER_KILL_S = 2  # a request that is this close to a worker's death may fail once
_TREATMENTS = (*["switch"] * 14, "hint", "hint", "observe", "pass")
_MISDEEDS = {"hangs up and resumes": 0.04, "stops reading": 0.005, "sends garbage": 0.005, "pauses": 0.005}


class FetchError(Exception):
    pass


@dataclass
class Theatre:
    """What the viewers share."""

    url: str
    media: Media
    killed_s: float = float("-inf")
    counts: Counter = field(default_factory=Counter)
    misdeeds: Counter = field(default_factory=Counter)
    watched: set = field(default_factory=set)  # titles, in each format
    switches: Counter = field(default_factory=Counter)  # changes of rung, by format and whether it is live

    def complain(self, kind, text):
        self.counts[kind] += 1
        if self.counts[kind] <= 20:
            print(f"{time.strftime('%T')} {kind}: {text}", flush=True)


class Viewer:
    def __init__(self, theatre, seed, title, form, faithful=False):
        """A `faithful` one is switched, reports its rate, and never pauses, so the proxy never forgets it."""
        self._theatre, self._title, self._form = theatre, title, form
        self._chance = chance = random.Random(seed)
        self._seed = seed
        # Loopback is so fast that only a viewer behind a balancer, who reports its rate, is switched much.
        self._rate_kbps = (faithful or chance.random() < 0.5) * 8 * title.size_bytes(1) // 1000
        self._steer = "switch" if faithful else chance.choice(_TREATMENTS)
        self._faithful = faithful
        self._inits, self._last_rung, self._session = {}, None, None

    async def watch(self, segments):
        chance, theatre = self._chance, self._theatre
        headers = {"X-Forwarded-For": f"192.0.2.{self._seed % 250}"} if self._rate_kbps else {}
        source = "127.0.0.1" if self._rate_kbps else f"127.1.{chance.randrange(12)}.{1 + self._seed % 250}"
        connector = aiohttp.TCPConnector(local_addr=(source, 0), ssl=False)
        query = f"?viewer=v{self._seed}&steer={self._steer}"
        query += f"&max_height={chance.choice(LADDER).height}" * (
            chance.random() < 0.25 and not self._faithful
        )
        query += f"&token={TOKEN}{self._seed}" * (chance.random() < 0.2)
        url = f"{theatre.url}/{self._title.folder}/{MANIFESTS[self._form]}{query}"
        reader = (DashReader if self._form == "DASH" else HlsReader)(url, self._text, self._pick)
        theatre.counts["viewers"] += 1
        theatre.watched.add((self._title, self._form))
        timeout = aiohttp.ClientTimeout(60)
        async with aiohttp.ClientSession(connector=connector, headers=headers, timeout=timeout) as session:
            self._session = session
            try:
                await self._play(reader, segments)
            except Exception as error:
                if not isinstance(error, FetchError):
                    theatre.complain("wrong", f"{url} could not be played: {error!r}")
                theatre.counts["gave up"] += 1
                await asyncio.sleep(1)

    def _pick(self, offered):
        return offered[-1] if self._steer == "switch" else self._chance.choice(offered)

    async def _play(self, reader, segments):
        listings, number, due_s = await reader.listings(), 0, time.monotonic() - _AHEAD * SEGMENT_S
        while segments > 0:
            listed = sorted(set.intersection(*(set(one.urls) for one in listings)))
            if number < listed[0] or (not self._title.live and (number > listed[-1] or self._seeks())):
                number = listed[-_AHEAD] if self._title.live else self._chance.choice(listed)
            if number in listed:
                for listing in listings:
                    await self._take(listing, number)
                number, segments, due_s = number + 1, segments - 1, due_s + SEGMENT_S
            due_s = max(due_s, time.monotonic() - _AHEAD * SEGMENT_S)
            await asyncio.sleep(due_s - time.monotonic() if number - 1 in listed else 0)
            if self._title.live and number not in listed:
                await asyncio.sleep(SEGMENT_S / 2)
                listings = await reader.listings()

    def _seeks(self):
        return self._chance.random() < 0.03

    async def _take(self, listing, number):
        theatre, media, chance = self._theatre, self._theatre.media, self._chance
        if listing.init_url and self._inits.get(listing.rung, ("",))[0] != listing.init_url:
            _, init = await self._persist(self._whole, listing.init_url)
            self._inits[listing.rung] = listing.init_url, init
            if init != media.inits[listing.rung] and (fault := media.fault_in_init(listing.rung, init)):
                theatre.complain("wrong", f"{listing.init_url}: {fault}")
        url, fetch = listing.urls[number], self._whole
        if listing.rung != AUDIO:
            misdeed = chance.choices([*_MISDEEDS, ""], [*_MISDEEDS.values(), 1 - sum(_MISDEEDS.values())])[0]
            theatre.misdeeds.update([misdeed] if misdeed else [])
            fetch = self._resumed if misdeed == "hangs up and resumes" else fetch
            await self._misbehave(misdeed, url)
        named, body = await self._persist(fetch, url)
        asked = Segment(self._title, listing.rung, number, ts=not listing.init_url)
        if fault := self._fault(asked, named, body):
            theatre.complain("wrong", f"{url}, named as rung {named}: {fault}")
        else:
            theatre.counts["right"] += 1
            theatre.counts["bytes"] += len(body)

    def _fault(self, asked, named, body):
        theatre = self._theatre
        if named is None:
            own = theatre.media.body(asked)
            return "" if body == own or (self._title.rough and body == shortened(own)) else "not the origin's"
        ending = "" if self._form == "DASH" else "-ts.m3u8" if asked.ts else ".m3u8"
        if named not in [f"{rung}{ending}" for rung in range(asked.rung + 1)]:
            return "that rung is not one that the player can take"
        theatre.counts["switched"] += 1
        theatre.switches[self._form, self._title.live] += self._last_rung not in (None, named)
        self._last_rung = named
        init = b"" if asked.ts else self._inits[asked.rung][1]
        return theatre.media.fault_in_switched(asked._replace(rung=int(named[0])), body, init)

    async def _text(self, url):
        return (await self._persist(self._whole, url))[1].decode()

    async def _persist(self, fetch, url):
        """Tries again as a player would. Only the origin's faults, and a worker's death, excuse a failure."""
        theatre = self._theatre
        for attempt in range(_ATTEMPTS):
            began_s = time.monotonic()
            try:
                return await fetch(url)
            except (aiohttp.ClientError, TimeoutError) as error:
                if self._title.rough or (not attempt and theatre.killed_s > began_s - _AFTER_KILL_S):
                    theatre.counts["retries"] += 1
                else:
                    theatre.complain(
                        "failed", f"{url}: {type(error).__name__} {getattr(error, 'status', error)}"
                    )
            await asyncio.sleep(0.5)
        raise FetchError

    def _get(self, url, **headers):
        if not url.startswith(self._theatre.url + "/"):
            self._theatre.complain("wrong", f"a manifest leads away from the proxy, to {url}")
            raise FetchError
        if self._rate_kbps:
            rate_kbps = round(self._rate_kbps * self._chance.choice([0.2, 1, 1, 4]), -2)
            headers["CMCD-Request"] = f"bl={100 * self._chance.randrange(10, 120)},mtp={rate_kbps:.0f}"
        return self._session.get(URL(url, encoded=True), headers=headers, allow_redirects=False)

    async def _whole(self, url):
        async with self._get(url) as response:
            response.raise_for_status()
            return response.headers.get("Steadycast-Representation"), await response.read()

    async def _resumed(self, url):
        """As Media3 does it: on a 200 it skips what it has, and on a 416 it starts again."""
        async with self._get(url) as response:
            response.raise_for_status()
            named, start = (
                response.headers.get("Steadycast-Representation"),
                await response.content.read(50_000),
            )
            response.close()
        async with self._get(url, Range=f"bytes={len(start)}-") as response:
            if response.status != 416:
                response.raise_for_status()
                rest = await response.read()
                return named, start + rest[0 if response.status == 206 else len(start) :]
        self._theatre.counts["resumes refused"] += 1
        return await self._whole(url)

    async def _misbehave(self, misdeed, url):
        with contextlib.suppress(aiohttp.ClientError, OSError):
            if misdeed == "stops reading":
                async with self._get(url) as response:
                    await asyncio.sleep(2 * PATIENCE_S + 1)
                    response.close()
            elif misdeed == "sends garbage":
                _, writer = await asyncio.open_connection("127.0.0.1", URL(self._theatre.url).port)
                writer.write(self._chance.choice([b"GET /half HTTP/1.1\r\nHo", self._chance.randbytes(300)]))
                await asyncio.sleep(0.2)
                writer.transport.abort()
            elif misdeed == "pauses" and not self._faithful:
                await asyncio.sleep(2.5 * IDLE_S)
