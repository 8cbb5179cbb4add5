from tests.players.studio import studio

__all__ = ["studio"]
