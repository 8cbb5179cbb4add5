"""One version of a manifest, read once for all of its viewers."""

import asyncio
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

from steadycast.formats.interface import Format, Rewriting
from steadycast.formats.limits import ManifestError
from steadycast.formats.presentation import Manifest, MediaSet, Reachable
from steadycast.formats.registry import format_of
from steadycast.formats.treatment import Treatment, Verdict, judge_set
from steadycast.server.titles.identity import ladder_key


@dataclass(frozen=True)
class Entry:
    """A set, and what its manifest alone says of it."""

    media_set: MediaSet
    verdict: Verdict
    key: str  # its ladder's, or empty if it cannot be steered
    slot: int
    audio_bps: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Document:
    """One version of a manifest."""

    data: bytes  # empty if it was joined from several playlists
    format: Format
    manifest: Manifest
    entries: tuple[Entry, ...]
    rewritten: dict[Hashable, "asyncio.Future[bytes | None]"] = field(default_factory=dict)


def read_document(data: bytes, url: str, reachable: Reachable) -> Document:
    """Raises ManifestError."""
    if not isinstance(form := format_of(data), Rewriting):
        raise ManifestError("a playlist is not a whole manifest")
    return document_of(data, form, form.read(data, url, reachable), reachable)


def document_of(data: bytes, form: Format, manifest: Manifest, reachable: Reachable) -> Document:
    audio: dict[int, list[int]] = {}
    for one in manifest.sets:
        if one.kind == "audio":
            audio.setdefault(one.period_at, []).extend(rung.bandwidth_bps for rung in one.representations)
    slots: Counter[int] = Counter()
    slot_of: dict[tuple[int, str], int] = {}  # a player that moves between two sets is one viewer
    entries = []
    for one in manifest.sets:
        verdict, rates = judge_set(one, reachable), audio.get(one.period_at) or [0]
        key = "" if verdict.treatment is Treatment.PASS else ladder_key(manifest.url, one, manifest.live)
        known = (slot_of.get((one.period_at, other)) for other in sorted(one.alternatives))
        slot = next((slot for slot in known if slot is not None), slots[one.period_at])
        entries.append(Entry(one, verdict, key, slot, (min(rates), max(rates))))
        if key:
            slot_of[one.period_at, one.id] = slot
            slots[one.period_at] += 1
    return Document(data, form, manifest, tuple(entries))
