"""Where Steadycast keeps files between runs."""

import os
from pathlib import Path


def cache_dir() -> Path:
    """The folder for things that can be made again: demo clips, players, measured curves."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "steadycast"
