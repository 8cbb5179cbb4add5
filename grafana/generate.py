"""Writes the dashboards' JSON."""

from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from grafana import fleet, group, health

FOLDER = Path(__file__).parent / "dashboards"


def dashboards() -> dict[str, str]:
    """The text of each file, by its name."""
    encoder = JSONEncoder(indent=2, sort_keys=True)
    boards = {"fleet": fleet.dashboard(), "group": group.dashboard(), "health": health.dashboard()}
    return {f"{name}.json": encoder.encode(board) + "\n" for name, board in boards.items()}


if __name__ == "__main__":
    for name, text in dashboards().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
        print(FOLDER / name)
