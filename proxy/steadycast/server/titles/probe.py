"""Reads a set's init segments, indexes and a sample of media, which have the last word on its treatment."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from steadycast.errors import SteadycastError
from steadycast.formats.interface import Format, Indexing, MoreDocumentsError
from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.protection import KeyRotationError
from steadycast.formats.mp4.splice import Splicer
from steadycast.formats.mp4.track import Track, read_track
from steadycast.formats.presentation import MediaSet, Representation
from steadycast.formats.treatment import KEY_ROTATION, OPEN_GOP, Treatment, Verdict, judge_set, judge_tracks
from steadycast.server.titles.findings import Findings, Read
from steadycast.server.titles.swap_check import check_swaps

_READS_AT_ONCE = 8  # of one rung's indexes
_KEPT_ON_HINT = Verdict(Treatment.HINT, "encrypted", "steer.encrypted keeps it on hint")


async def probe(
    form: Format, one: MediaSet, verdict: Verdict, read: Read, thorough: bool = False
) -> Findings:
    """`verdict` is what the MPD alone allows, and is not pass.

    With `thorough` it samples media of any codec, to foretell what would else be found while serving.
    """
    if not one.aligned:
        return await _probe_files(form, one, verdict, read, thorough)
    if one.self_contained:
        return await check_swaps(Findings(one, verdict), read)
    return await check_swaps(await _probe_files(form, one, verdict, read, thorough), read)


async def probe_clear_only(form: Format, one: MediaSet, verdict: Verdict, read: Read) -> Findings:
    """As `probe`, but encrypted video is kept on hint, and no key is fetched."""
    if one.encrypted and one.aligned:  # comparing its segments could take a key
        verdict = _KEPT_ON_HINT
    found = await probe(form, one, verdict, read)
    # The tracks stay, for viewers who were switched before the setting was.
    kept = found.media_set.encrypted and found.verdict.treatment is Treatment.SWITCH
    return replace(found, verdict=_KEPT_ON_HINT) if kept else found


async def _probe_files(form: Format, one: MediaSet, verdict: Verdict, read: Read, thorough: bool) -> Findings:
    if any(rung.segments is None for rung in one.representations):
        try:
            rungs = await asyncio.gather(*(indexed(form, rung, read) for rung in one.representations))
        except Mp4Error as error:
            return Findings(one, Verdict(Treatment.PASS, "no_index", str(error)))
        except SteadycastError as error:
            trouble = f"a segment index could not be fetched: {error}"
            return Findings(one, Verdict(Treatment.PASS, "unreachable", trouble), trouble=trouble)
        one = replace(one, representations=tuple(rungs))
        verdict = await asyncio.to_thread(judge_set, one, lambda url: True)
    if verdict.treatment is not Treatment.SWITCH:
        return Findings(one, verdict)
    results = await asyncio.gather(*(_track(form, rung, read) for rung in one.representations))
    tracks = tuple(result if isinstance(result, Track) else None for result in results)
    errors = [result for result in results if not isinstance(result, Track)]
    trouble = next((str(error) for error in errors if not isinstance(error, Mp4Error)), "")
    usable = [track for track in tracks if track]
    if len(usable) < 2:
        cause = "unreachable" if trouble else "unsupported_track"
        return Findings(one, Verdict(Treatment.HINT, cause, trouble or str(errors[0])), trouble=trouble)
    verdict = judge_tracks(usable)
    if any(track.protection for track in usable):
        one = replace(one, encrypted=True)
    # x265 makes open groups by default, and ffmpeg's MPDs deny it. Found only while serving, they would keep
    # the first viewers on the rung that they started with.
    if verdict.treatment is Treatment.SWITCH and (thorough or usable[0].family == "hevc" or one.encrypted):
        verdict = await _sample(one.representations, tracks, read) or verdict
    if errors and verdict.treatment is Treatment.SWITCH:
        verdict = replace(verdict, reason=f"{verdict.reason}; left out: {'; '.join(map(str, errors))}")
    return Findings(one, verdict, tracks, trouble)


async def indexed(form: Format, rung: Representation, read: Read) -> Representation:
    """The rung with its segments, where other documents list them."""
    if not isinstance(form, Indexing):
        return rung
    documents = [await read(locator) for locator in form.documents_of(rung)]
    while documents:
        try:
            return await asyncio.to_thread(form.with_segments, rung, documents)
        except MoreDocumentsError as more:
            for at in range(0, len(more.locators), _READS_AT_ONCE):
                documents += await asyncio.gather(*map(read, more.locators[at : at + _READS_AT_ONCE]))
    return rung


async def _sample(
    rungs: Sequence[Representation], tracks: Sequence[Track | None], read: Read
) -> Verdict | None:
    """What speaks against switching in a segment from the middle, since the first never needs another.

    The lowest rung whose segment can be rewritten decides.
    """
    verdict = None
    for rung, track in zip(rungs, tracks, strict=True):
        segments = rung.segments
        if not (track and segments and segments.count and (locator := segments.locator(segments.count // 2))):
            continue
        splicer = Splicer(Conversion(track, track), locator.byte_range[0] if locator.byte_range else 0)
        try:
            splicer.feed(await read(locator))
            splicer.finish()
        except KeyRotationError:
            return KEY_ROTATION
        except Mp4Error as error:
            verdict = Verdict(Treatment.HINT, "unspliced", f"its segments cannot be rewritten: {error}")
        except SteadycastError:
            return None
        else:
            return None if splicer.independent else OPEN_GOP
    return verdict


async def _track(form: Format, rung: Representation, read: Read) -> Track | SteadycastError:
    assert rung.init, "a set without init segments is not switched"
    try:
        return read_track(await read(rung.init), form.empty_edits)
    except Mp4Error as error:
        return Mp4Error(f"Representation {rung.id}: {error}")
    except SteadycastError as error:
        return SteadycastError(f"Representation {rung.id}: its init segment could not be fetched: {error}")
