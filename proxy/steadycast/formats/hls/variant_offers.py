"""Writes the multivariant playlist that a viewer gets: which variants, and what is declared of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from steadycast.formats.caps import Caps, covering_codecs, fits_under
from steadycast.formats.hls.level_variants import level_variants
from steadycast.formats.hls.multivariant import Multivariant, Variant
from steadycast.formats.hls.playlist_text import join_lines, with_attribute
from steadycast.formats.hls.references import Leads, point
from steadycast.formats.presentation import MediaSet, Representation
from steadycast.formats.showing import Layout, Offer, SteeredSet
from steadycast.formats.treatment import MPEG_TS

_Ladder = Sequence[Sequence[Variant]]


def rewrite_multivariant(
    top: Multivariant, steered: Mapping[str, SteeredSet], layout: Layout
) -> bytes | None:
    """None if the origin's will do. `steered` is by set, and `layout.refresh` leads to playlists."""
    lines = list(top.lines)
    for reference in top.references:
        route = (reference.leads is Leads.PLAYLIST and layout.refresh) or layout.route
        point(lines, reference, route(reference.url) or reference.url, layout.own_url)
    videos = list(zip(top.sets, top.variants, strict=False))
    any_fits = any(layout.caps.admit(rung) for one, _ in videos for rung in one.representations)
    flat: list[Variant] = []
    for one, ladder in videos:
        if (steering := steered.get(one.key)) and steering.behind:
            kept = _show_switched(lines, ladder, steering)
            if steering.offer is Offer.FLAT:
                flat += (variant for rung in kept for variant in ladder[rung.at])
        else:
            kept = _within(one, layout.caps, any_fits)
        for place in set(range(len(ladder))) - {rung.at for rung in kept}:
            for variant in ladder[place]:
                lines[variant.line] = lines[variant.reference.line] = ""
    if layout.level and flat:
        level_variants(lines, flat, top.sound_only)
    return None if lines == top.lines else join_lines(lines)


def _within(one: MediaSet, caps: Caps, any_fits: bool) -> list[Representation]:
    fitting = [rung for rung in one.representations if caps.admit(rung)]
    return fitting if any_fits else caps.within(one.representations)


def _show_switched(lines: list[str], ladder: _Ladder, steering: SteeredSet) -> Sequence[Representation]:
    """Returns the rungs that are offered."""
    behind = [replace(rung, codecs=ladder[rung.at][0].video_codec) for rung in steering.behind]
    for place, rung in enumerate(behind):
        codec = covering_codecs([one for one in behind[: place + 1] if fits_under(one, rung)])
        if rung.mime_type == MPEG_TS:  # its parameter sets were in band all along
            codec = rung.codecs[:4] + codec[4:]
        for variant in ladder[rung.at]:
            if variant.video_codec and codec != variant.video_codec:
                codecs = variant.said["CODECS"].replace(variant.video_codec, codec)
                lines[variant.line] = with_attribute(lines[variant.line], "CODECS", codecs)
    if steering.offer is Offer.FLAT:
        for name in ("BANDWIDTH", "AVERAGE-BANDWIDTH"):
            _flatten(lines, [ladder[rung.at] for rung in behind], name)
    return behind[-1:] if steering.offer is Offer.SINGLE else behind


def _flatten(lines: list[str], ladder: _Ladder, name: str) -> None:
    """A variant's rate includes its audio, so each is brought down to the lowest with the same audio."""
    lowest: dict[str, int] = {}
    for place, variants in enumerate(ladder):
        for variant in variants:
            said = variant.said.get(name, "")
            own_bps = int(said) if said.isascii() and said.isdigit() and len(said) <= 20 else None
            first_bps = (own_bps or variant.bandwidth_bps) - place
            rate_bps = lowest.setdefault(variant.said.get("AUDIO", ""), first_bps) + place
            if own_bps is not None and own_bps != rate_bps:
                lines[variant.line] = with_attribute(lines[variant.line], name, str(rate_bps))
