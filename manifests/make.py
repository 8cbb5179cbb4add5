"""Writes the example MPDs, HLS playlists and quality tables, with their media, into a folder.

python manifests/make.py FOLDER
"""

import sys
from dataclasses import replace
from pathlib import Path

from steadycast.demo.titles import RECIPE
from steadycast.testbed import scenery
from steadycast.testbed.packaging import MIXED_LADDER
from steadycast.testbed.recording import make_title

EXAMPLES = {
    "dusk": (scenery.SIMPLE, RECIPE),
    "snowfall": (scenery.COMPLEX, RECIPE),
    "fjord": (scenery.CHANGING, replace(RECIPE, ladder=MIXED_LADDER, addressing="time", audio=True)),
}

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name, (footage, recipe) in EXAMPLES.items():
        print(make_title(footage, Path(sys.argv[1], name), recipe))
