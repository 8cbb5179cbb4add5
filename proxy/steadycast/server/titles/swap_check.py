"""Has the last word on an HLS set: compares one segment of every rung, where playlists cannot tell.

That is so for MPEG-TS, which has no init segments, and wherever the variants may be numbered differently.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from steadycast.errors import SteadycastError
from steadycast.formats.hls.stretches import ends, guessed_lags, is_live, listed, unlike_segments
from steadycast.formats.limits import Mp4Error
from steadycast.formats.locators import Locator
from steadycast.formats.mp4.boxes import need
from steadycast.formats.mp4.sample_table import decode_time
from steadycast.formats.mp4.track import Track
from steadycast.formats.obstacles import UNALIGNED
from steadycast.formats.presentation import MediaSet, Representation, position_in, start_s, with_lags
from steadycast.formats.treatment import Treatment, Verdict
from steadycast.formats.ts.aes import decrypt
from steadycast.formats.ts.packets import CLOCK_TICKS, TICKS_PER_S, TsError
from steadycast.formats.ts.stream import Stream, read_stream
from steadycast.formats.ts.swapping import obstacle
from steadycast.server.origin.shared_response import OriginError
from steadycast.server.titles.findings import Findings, Read
from steadycast.server.titles.transport_tracks import track_for

_ROUNDS = 3  # of correcting the lags; more than one only where segments differ in length
_DECODED_WITHIN_S = 0.2  # rungs with and without B-frames start to decode a few frames apart
_CLOCK_S = CLOCK_TICKS / TICKS_PER_S
_SWAPPABLE = Verdict(Treatment.SWITCH, "aligned", "the rungs agree in timing, PIDs, audio and keys")


async def check_swaps(found: Findings, read: Read) -> Findings:
    """`found` is what the playlists and any init segments allow."""
    one = found.media_set
    found = replace(found, lags=guessed_lags(one) if is_live(one) else ())
    if found.verdict.treatment is not Treatment.SWITCH:
        return replace(found, tracks=())
    if not all(found.tracks):  # a variant can be asked for even if it is not offered, after a discontinuity
        return _hinted(found, "unsupported_track", found.verdict.reason.rpartition("left out: ")[2])
    numbered_alike = len({listed(rung).start_number for rung in one.representations}) == 1
    if found.tracks and numbered_alike and not is_live(one):
        return found
    try:
        return await _compare(found, read)
    except (Mp4Error, TsError) as error:
        return _hinted(found, "unspliced", f"its segments cannot be compared: {error}")
    except SteadycastError as error:
        trouble = f"a segment or its key could not be fetched: {error}"
        if one.encrypted and isinstance(error, OriginError) and error.elsewhere:
            return _hinted(found, "key_elsewhere", trouble)
        return replace(_hinted(found, "unreachable", trouble), trouble=trouble)


def _hinted(found: Findings, cause: str, reason: str) -> Findings:
    return replace(found, verdict=Verdict(Treatment.HINT, cause, reason), tracks=())


async def _compare(found: Findings, read: Read) -> Findings:
    lags, keys = found.lags, dict[str, bytes]()
    for _ in range(_ROUNDS):
        one = with_lags(found.media_set, lags)
        rungs, time_s = one.representations, _sample_time(one)
        places = [position_in(rung, time_s) for rung in rungs]
        if not all(listed(rung).locator(at) for rung, at in zip(rungs, places, strict=True)):
            return _hinted(found, *UNALIGNED)
        for rung, at in zip(rungs, places, strict=True) if one.self_contained else ():
            keys |= {
                key.url: await read(Locator(key.url)) for key in listed(rung).keys[at] if key.url not in keys
            }
        bodies = await asyncio.gather(
            *(read(listed(it).listed[at]) for it, at in zip(rungs, places, strict=True))
        )
        if one.self_contained:
            streams = await asyncio.to_thread(_streams, rungs, places, bodies, keys)
            starts_s = [stream.video.first_pts / TICKS_PER_S if stream.video else 0.0 for stream in streams]
        else:
            starts_s = list(map(_decoded_from_s, bodies, filter(None, found.tracks)))
        leads_s = [(start - starts_s[-1] + _CLOCK_S / 2) % _CLOCK_S - _CLOCK_S / 2 for start in starts_s]
        ahead = [round(lead_s / listed(rungs[-1]).timeline.duration_s(places[-1])) for lead_s in leads_s]
        if not (lags and any(ahead)):
            break
        lags = tuple(lag - segments for lag, segments in zip(lags, ahead, strict=True))
    against = obstacle(streams, mended=not keys) if one.self_contained else None
    against = against or (UNALIGNED if max(map(abs, leads_s)) > _DECODED_WITHIN_S else None)
    if against := against or (await asyncio.to_thread(unlike_segments, one) if lags else None):
        return _hinted(found, *against)
    if one.self_contained:
        found = replace(found, verdict=_SWAPPABLE, tracks=tuple(track_for(it, bool(keys)) for it in streams))
    return replace(found, lags=lags)


def _sample_time(one: MediaSet) -> Fraction:
    """Live, the newest segment that all rungs have. Else the second, since a first never needs another."""
    top = one.representations[-1]
    return min(ends(one)) - 1 if is_live(one) else start_s(top, min(len(listed(top).listed) - 1, 1))


def _streams(
    rungs: Sequence[Representation], places: Sequence[int], bodies: Sequence[bytes], keys: dict[str, bytes]
) -> list[Stream]:
    streams = []
    for rung, at, data in zip(rungs, places, bodies, strict=True):
        for key in listed(rung).keys_at(at)[:1]:
            data = decrypt(data, keys[key.url], key.iv or b"")
        streams.append(read_stream(data))
    return streams


def _decoded_from_s(data: bytes, track: Track) -> float:
    return decode_time(data, need(data, None, b"moof", b"traf", b"tfdt")) / track.timescale
