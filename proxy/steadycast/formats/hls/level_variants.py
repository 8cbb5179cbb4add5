"""Gives a flat ladder's variants one BANDWIDTH, tallest first, for video.js: see `Layout.level`.

hls.js and Shaka Player go by AVERAGE-BANDWIDTH, which keeps the flat ladder's steps.
"""

from collections.abc import Sequence

from steadycast.formats.hls.multivariant import Variant
from steadycast.formats.hls.playlist_text import BLANK, attributes, tag_of, with_attribute
from steadycast.formats.showing import LEVEL_WITHIN


def level_variants(lines: list[str], flat: Sequence[Variant], sound_only: Sequence[Variant]) -> None:
    """`lines` has those variants flattened already."""
    said = {one.line: attributes(tag_of(lines[one.line])[1]) for one in (*flat, *sound_only)}
    stated = {line: each.get("BANDWIDTH", "") for line, each in said.items()}
    if not all(text.isascii() and text.isdigit() for text in stated.values()):  # one is a variable
        return
    rates_bps = {line: int(text) for line, text in stated.items()}
    most_bps = LEVEL_WITHIN * min(rates_bps[one.line] for one in flat)
    near = [one for one in flat if rates_bps[one.line] <= most_bps]
    if _differ_only_in_rate(near):
        return
    level_bps = max(rates_bps[one.line] for one in near)
    near += (one for one in sound_only if rates_bps[one.line] < level_bps)
    for one in near:
        line = with_attribute(lines[one.line], "BANDWIDTH", str(level_bps))
        if "AVERAGE-BANDWIDTH" not in said[one.line]:
            text = line.rstrip(BLANK)
            line = f"{text.rstrip(',')},AVERAGE-BANDWIDTH={rates_bps[one.line]}{line[len(text) :]}"
        lines[one.line] = line
    _list_best_first(lines, near)


def _differ_only_in_rate(variants: Sequence[Variant]) -> bool:
    """Whether a rung is offered with poorer and richer audio of one codec, which hls.js would then merge."""
    rates: dict[tuple[str, ...], set[int]] = {}
    for one in variants:
        rates.setdefault((one.reference.url, *one.codecs), set()).add(one.bandwidth_bps)
    return any(len(some) > 1 for some in rates.values())


def _list_best_first(lines: list[str], variants: Sequence[Variant]) -> None:
    """All go where the last one was, so that none comes before a variable that it uses."""
    ending = lines[variants[0].line][len(lines[variants[0].line].rstrip("\r\n")) :]
    moved = []
    for one in sorted(variants, key=lambda one: (-one.has_video, -one.size[1], -one.bandwidth_bps, one.line)):
        for at in (one.line, one.reference.line):
            moved.append(lines[at].rstrip("\r\n") + ending)
            lines[at] = ""
    lines[max(one.reference.line for one in variants)] = "".join(moved)
