"""Reads a set's init segments and indexes, which have the last word on its treatment."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from steadycast.dash.addressing import Locator
from steadycast.dash.limits import Mp4Error
from steadycast.dash.mpd import AdaptationSet, Representation
from steadycast.dash.sidx import with_index
from steadycast.dash.track import Track, read_track
from steadycast.dash.treatment import Treatment, Verdict, judge_set, judge_tracks
from steadycast.errors import SteadycastError

Read = Callable[[Locator], Awaitable[bytes]]


@dataclass(frozen=True)
class Findings:
    adaptation_set: AdaptationSet  # with its indexes read
    verdict: Verdict
    tracks: tuple[Track | None, ...] = ()  # for switch, by rung; None for a rung that cannot be used
    trouble: str = ""  # what could not be fetched, and might be next time


async def probe(one: AdaptationSet, verdict: Verdict, read: Read) -> Findings:
    """`verdict` is what the MPD alone allows, and is not pass."""
    if any(rung.segments is None for rung in one.representations):
        try:
            indexed = await asyncio.gather(*(_indexed(rung, read) for rung in one.representations))
        except Mp4Error as error:
            return Findings(one, Verdict(Treatment.PASS, "no_index", str(error)))
        except SteadycastError as error:
            trouble = f"a segment index could not be fetched: {error}"
            return Findings(one, Verdict(Treatment.PASS, "unreachable", trouble), trouble=trouble)
        one = replace(one, representations=tuple(indexed))
        verdict = await asyncio.to_thread(judge_set, one, lambda url: True)
    if verdict.treatment is not Treatment.SWITCH:
        return Findings(one, verdict)
    results = await asyncio.gather(*(_track(rung, read) for rung in one.representations))
    tracks = tuple(result if isinstance(result, Track) else None for result in results)
    errors = [result for result in results if not isinstance(result, Track)]
    trouble = next((str(error) for error in errors if not isinstance(error, Mp4Error)), "")
    usable = [track for track in tracks if track]
    if len(usable) < 2:
        cause = "unreachable" if trouble else "unsupported_track"
        return Findings(one, Verdict(Treatment.HINT, cause, trouble or str(errors[0])), trouble=trouble)
    verdict = judge_tracks(usable)
    if errors and verdict.treatment is Treatment.SWITCH:
        verdict = replace(verdict, reason=f"{verdict.reason}; left out: {'; '.join(map(str, errors))}")
    return Findings(one, verdict, tracks, trouble)


async def _indexed(rung: Representation, read: Read) -> Representation:
    return with_index(rung, await read(rung.index)) if rung.segments is None and rung.index else rung


async def _track(rung: Representation, read: Read) -> Track | SteadycastError:
    assert rung.init, "a set without init segments is not switched"
    try:
        return read_track(await read(rung.init))
    except Mp4Error as error:
        return Mp4Error(f"Representation {rung.id}: {error}")
    except SteadycastError as error:
        return SteadycastError(f"Representation {rung.id}: its init segment could not be fetched: {error}")
