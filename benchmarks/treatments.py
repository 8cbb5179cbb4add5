"""How many of the public MPDs' video sets get each treatment.

They come without their media, so each is judged from its MPD alone, as if its hosts were origins.
Rungs are counted in the XML, so that a set which cannot be read still counts.
"""

import sys
from collections import Counter

from steadycast.formats.dash.document import ADDRESSING, children, parse_document, tag_beside
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.limits import ManifestError
from steadycast.formats.treatment import Treatment, judge_set
from tests.needs import DATA


def names_media(element):
    """Some sets in parsers' tests and in the standard are sketches, with no URL that a player could fetch."""
    for level in (element, *element.iterancestors()):
        inside = level.iter() if level is element else level
        for one in inside:
            if one.tag == tag_beside(level, "BaseURL"):
                return True
            if one.tag in [tag_beside(level, name) for name in ADDRESSING] and (one.attrib or len(one)):
                return True
    return False


def judged(path):
    """For each video set with more than one rung: its verdict, and whether it names any media."""
    data = path.read_bytes()
    periods = children(parse_document(data), "Period")
    for one in parse_mpd(data, f"http://origin/{path.name}").sets:
        element = children(periods[one.period_at], "AdaptationSet")[one.at]
        if one.kind == "video" and len(children(element, "Representation")) > 1:
            yield judge_set(one, lambda url: True), names_media(element)


def shares(verdicts):
    steered = sum(verdict.treatment is not Treatment.PASS for verdict in verdicts)
    switched = sum(verdict.treatment is Treatment.SWITCH for verdict in verdicts)
    count = len(verdicts)
    return f"{count}: {steered} steered ({steered / count:.0%}), {switched} switched ({switched / count:.0%})"


def main():
    paths = sorted(DATA.glob("mpd/*/*"))
    if not paths:
        sys.exit(f"no MPDs in {DATA / 'mpd'}: set STEADYCAST_TEST_DATA to the folder of public data")
    sets, refused = [], 0
    for path in paths:
        try:
            sets += judged(path)
        except ManifestError as error:
            print(f"{path.name}: {error}", file=sys.stderr)
            refused += 1
    outcomes = Counter((verdict.treatment, verdict.cause) for verdict, _ in sets)
    sketches = Counter((verdict.treatment, verdict.cause) for verdict, named in sets if not named)
    print("| Treatment | Cause | Video sets | Of those, naming no media |\n|---|---|--:|--:|")
    for key in sorted(outcomes, key=lambda key: (list(Treatment).index(key[0]), -outcomes[key], key)):
        print(f"| {key[0]} | `{key[1]}` | {outcomes[key]} | {sketches[key]} |")
    print(f"\n{len(paths)} MPDs, {refused} refused.")
    print(f"Video sets with more than one rung, {shares([verdict for verdict, _ in sets])}.")
    print(f"Those that name their media, {shares([verdict for verdict, named in sets if named])}.")


if __name__ == "__main__":
    main()
