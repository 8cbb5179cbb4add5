"""Lists what the code on the path offers to scripts. Each fact is one line, so that lists can be compared."""

import asyncio
import dataclasses
import importlib
import inspect
import json
import re
import tomllib

from prometheus_client.parser import text_string_to_metric_families

from tests.released import outside, playing
from tests.released.outside import KEPT, steadycast

_API = ("/api/status", "/api/groups", "/api/groups/hall", "/api/viewers", "/api/titles")
_QUERIES = ("/api/viewers?group=hall&sort=-qoe&limit=5&offset=0&search=ann", "/api/groups?sort=price")
_OWN_HEADERS = re.compile(r"steadycast-|cmsd-|access-control-|cache-control|via|content-range|accept-ranges")
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "list", dict: "object"}


def keys(source, value, path=""):
    """Every key in a JSON value, with its type unless it is null."""
    if path:
        yield f"json {source} {path}"
        if value is not None:
            yield f"json {source} {path}: {_JSON_TYPES[type(value)]}"
    if isinstance(value, dict) and not path.endswith(".fallbacks"):  # those keys are data: the causes
        for name, one in value.items():
            yield from keys(source, one, f"{path}.{name}")
    elif isinstance(value, list):
        for one in value:
            yield from keys(source, one, f"{path}[]")


async def commands():
    listed = (await steadycast("--help")).partition("Commands")[2]
    names = ["", *re.findall(r"^│ (\w+) ", listed, re.M)]
    pages = await asyncio.gather(*(steadycast(*name.split(), "--help") for name in names))
    facts = set()
    for name, page in zip(names, pages, strict=True):
        command = f"command steadycast {name}".strip()
        flags = " ".join(re.findall(r"^│[ *]{1,4}((?:-[\w-]+ +)+)", page, re.M)).split()
        facts |= {command, *(f"{command} {flag}" for flag in flags)}
    return facts


def uncommented(listing):
    """The output of `--list-settings` as a file that sets everything which has a default."""
    return re.sub(r"^# (\w+ = (?!\.\.\.$).*)$", r"\1", listing, flags=re.M)


def dotted(document):
    tables = {name: one if isinstance(one, dict) else {"": one} for name, one in document.items()}
    return {f"{name}.{key}".rstrip("."): one for name, table in tables.items() for key, one in table.items()}


async def settings():
    listing = uncommented((await steadycast("serve", "--list-settings")).replace(" = ...", ' = ""'))
    return {f"setting {key}" for key in dotted(tomllib.loads(listing))}


async def outputs():
    replay = "replay --viewers 2 --runs 2 --duration 20 --policy avr,dynamic --json"
    printed = await asyncio.gather(
        steadycast("inspect", KEPT / "media/templated/manifest.mpd", "--json"),
        steadycast("trace", KEPT / "trace.csv", "--json"),
        steadycast(*replay.split()),
    )
    named = zip(("inspect", "trace", "replay"), printed, strict=True)
    return {fact for name, text in named for fact in keys(name, json.loads(text))}


def _headers(what, headers):
    return {f"header {what} {name}" for name in map(str.lower, headers) if _OWN_HEADERS.match(name)}


async def served(folder):
    facts, log = set(), folder / "decisions.jsonl"
    async with outside.origin(folder) as url, outside.proxy(url, folder, f"decision_log={log}") as proxy:
        for treatment in ("switch", "hint"):
            mpd = f"/tabled/manifest.mpd?steer={treatment}&group=hall&viewer=ann-{treatment}"
            facts |= _headers("MPD", (await proxy.get(mpd))[0])
            shown = await playing.addresses(proxy, mpd)
            for address in shown["2"][1:]:
                facts |= _headers(f"{treatment} segment", (await playing.fetch(proxy, address))[0])
            await playing.viewer_after(proxy, f"ann-{treatment}", outside.SEGMENTS)
        plain = "/tabled/init-0.mp4"
        headers, _ = await proxy.get(plain, Range="bytes=0-9", Origin="http://page.example")
        exposed = headers["Access-Control-Expose-Headers"].lower().split(", ")
        facts |= _headers("range", headers) | {f"header exposed {name}" for name in exposed}
        asking = {"Origin": "http://page.example", "Access-Control-Request-Method": "GET"}
        facts |= _headers("preflight", (await proxy.get(plain, "OPTIONS", **asking))[0])
        for path in ("/", "/healthz", "/metrics", *_API, *_QUERIES):
            headers, _ = await proxy.get(proxy.admin + path)
            facts.add(f"route {path} {headers['Content-Type'].partition(';')[0]}")
        for path in _API:
            facts |= set(keys(path, await proxy.api(path)))
        for family in text_string_to_metric_families((await proxy.get(proxy.admin + "/metrics"))[1].decode()):
            for sample in family.samples if family.name.startswith("steadycast_") else ():
                facts.add(f"metric {sample.name} {family.type}")
                facts |= {f"metric {sample.name} {{{label}}}" for label in sample.labels}
    return facts | {fact for line in log.read_text().splitlines() for fact in keys("log", json.loads(line))}


def public():
    """The library's names, with the methods and fields of its classes."""
    found = {}
    for package in ("steadycast.avr", "steadycast.replay"):
        module = importlib.import_module(package)
        for name in module.__all__:
            found[f"{package}.{name}"] = thing = getattr(module, name)
            if inspect.isclass(thing):
                members = [*getattr(thing, "_fields", ()), *getattr(thing, "model_fields", ())]
                members += (
                    [one.name for one in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
                )
                for parent in thing.__mro__:
                    members += vars(parent) if parent.__module__.startswith("steadycast") else ()
                for member in members:
                    if not member.startswith(("_", "model_")):
                        found[f"{package}.{name}.{member}"] = getattr(thing, member, None)
    return found


def library():
    facts = {f"policy {name}" for name in public()["steadycast.replay.POLICIES"]}
    for name, thing in public().items():
        facts.add(f"name {name}")
        for at, one in enumerate(parameters(thing)):
            if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD):
                facts.add(f"argument {name}({one.name}) at {at}")
            if one.kind is not one.POSITIONAL_ONLY:
                facts.add(f"argument {name}({one.name})")
            if one.default is not one.empty:
                facts.add(f"argument {name}({one.name}) optional")
    return facts


def parameters(thing):
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    return list(inspect.signature(thing).parameters.values()) if callable(thing) and not is_error else []
