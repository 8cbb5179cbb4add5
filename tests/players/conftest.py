from tests.players.studio import studio
from tests.players.web import browser

__all__ = ["browser", "studio"]
