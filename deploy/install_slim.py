"""Installs Steadycast, from this checkout, without the libraries that `steadycast serve` does not use.

python deploy/install_slim.py VENV [--without-ffmpeg]
"""

import argparse
import re
import subprocess
import sys
import tomllib
import venv
from collections.abc import Collection
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# For replay, plots and the paper's offline optimum. An extra can only add to a package, hence this script.
FOR_STUDY = ("matplotlib", "scipy")
FFMPEG = "imageio-ffmpeg"


def requirements(without: Collection[str]) -> list[str]:
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    return [one for one in listed if re.split(r"[^\w.-]", one)[0] not in without]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "folder", type=Path, metavar="VENV", help="the virtual environment to make or upgrade"
    )
    parser.add_argument(
        "--without-ffmpeg", action="store_true", help="measure with the ffmpeg on PATH, if any"
    )
    given = parser.parse_args()
    wanted = requirements([*FOR_STUDY, FFMPEG] if given.without_ffmpeg else FOR_STUDY)
    try:
        venv.create(given.folder, symlinks=True)  # with no pip of its own
    except OSError as error:
        sys.exit(f"{given.folder}: cannot make a virtual environment: {error.strerror}")
    pip = [sys.executable, "-m", "pip", "--python", str(given.folder / "bin" / "python"), "install"]
    for arguments in (["--no-warn-conflicts", *wanted], ["--no-deps", str(ROOT)]):
        if status := subprocess.call([*pip, *arguments]):
            sys.exit(status)


if __name__ == "__main__":
    main()
