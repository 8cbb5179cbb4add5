"""How many of the public HLS playlists get each treatment.

They come without the playlists and media that they name, so each is judged alone, as if its hosts were
origins. A multivariant playlist counts under the best treatment of its ladders.
"""

import sys
from collections import Counter

from steadycast.formats.hls.hls_format import HLS
from steadycast.formats.hls.multivariant import is_multivariant
from steadycast.formats.hls.playlist_text import looks_like_playlist
from steadycast.formats.limits import ManifestError
from steadycast.formats.treatment import Treatment, judge_set
from tests.needs import DATA


def outcome(path):
    data = path.read_bytes()
    if not looks_like_playlist(data):
        return "neither", "relayed: it lacks #EXTM3U"
    kind = "multivariant" if is_multivariant(data) else "media"
    try:
        sets = HLS.read(data, f"http://origin/{path.name}", lambda url: True).sets
    except ManifestError as error:
        print(f"{path.name}: {error}", file=sys.stderr)
        return kind, "pass, `bad_mpd`"
    if kind == "media":
        return kind, "read, and treated as its ladder is"
    verdicts = [judge_set(one, lambda url: True) for one in sets if one.kind == "video"]
    best = min(verdicts, key=lambda verdict: list(Treatment).index(verdict.treatment), default=None)
    return kind, f"{best.treatment}, `{best.cause}`" if best else "pass, `not_video`"


def main():
    paths = sorted(DATA.glob("hls/*/*"))
    if not paths:
        sys.exit(f"no playlists in {DATA / 'hls'}: set STEADYCAST_TEST_DATA to the folder of public data")
    print("| Playlist | Treatment | Count |\n|---|---|--:|")
    for (kind, treatment), count in sorted(Counter(map(outcome, paths)).items(), reverse=True):
        print(f"| {kind} | {treatment} | {count} |")
    print(f"\n{len(paths)} playlists.")


if __name__ == "__main__":
    main()
