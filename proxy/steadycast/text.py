"""Makes other people's text safe to show."""


def printable(text: str) -> str:
    """Without control characters, which could move a terminal's cursor or forge a log line."""
    return "".join(character if character.isprintable() else "?" for character in text)
