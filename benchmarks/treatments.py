"""How many of the public MPDs' video sets get each treatment.

They come without their media, so each is judged from its MPD alone, as if its hosts were origins.
"""

import sys
from collections import Counter

from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.limits import ManifestError
from steadycast.formats.treatment import Treatment, judge_set
from tests.needs import DATA


def main():
    paths = sorted(DATA.glob("mpd/*/*"))
    if not paths:
        sys.exit(f"no MPDs in {DATA / 'mpd'}: set STEADYCAST_TEST_DATA to the folder of public data")
    sets, files, refused = Counter(), Counter(), 0
    for path in paths:
        try:
            mpd = parse_mpd(path.read_bytes(), f"http://origin/{path.name}")
        except ManifestError as error:
            print(f"{path.name}: {error}", file=sys.stderr)
            refused += 1
            continue
        verdicts = [judge_set(one, lambda url: True) for one in mpd.sets if one.kind == "video"]
        outcomes = [(verdict.treatment, verdict.cause) for verdict in verdicts]
        sets.update(outcomes)
        files.update(set(outcomes))
    print("| Treatment | Cause | Video sets | MPDs with one |\n|---|---|--:|--:|")
    for treatment, cause in sorted(sets, key=lambda key: (list(Treatment).index(key[0]), -sets[key], key)):
        print(f"| {treatment} | `{cause}` | {sets[treatment, cause]} | {files[treatment, cause]} |")
    steered = sum(count for (treatment, _), count in sets.items() if treatment is not Treatment.PASS)
    choosable = sets.total() - sets[Treatment.PASS, "one_rung"] - sets[Treatment.PASS, "trick_mode"]
    print(f"\n{len(paths)} MPDs, {refused} refused, {sets.total()} video sets.")
    print(f"Steered: {steered} of the {choosable} that are not a single rung or trick mode.")


if __name__ == "__main__":
    main()
