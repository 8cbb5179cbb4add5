import pytest

from steadycast.testbed import scenery
from steadycast.testbed.packaging import Encoding, Recipe
from steadycast.testbed.recording import make_title

LADDER = (Encoding(96, 54, 20_000, "baseline"), Encoding(192, 108, 200_000))


@pytest.fixture(scope="session")
def title(tmp_path_factory):
    """Three and a half seconds: two calm ones, then a storm."""
    footage = scenery.Scenery((scenery.Shot(2, 0.05), scenery.Shot(2, 1.0)), scenery.DUSK)
    recipe = Recipe(LADDER, duration_s=3.5, segment_s=1, fps=12, addressing="time")
    return make_title(footage, tmp_path_factory.mktemp("title"), recipe)
