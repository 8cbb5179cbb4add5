"""What a test needs from the machine. Under CI a missing program fails; missing public data always skips."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("STEADYCAST_TEST_DATA") or ROOT.parent / "shared" / "data")


def missing(what):
    if os.environ.get("STEADYCAST_TEST_NO_SKIP"):
        pytest.fail(f"{what} is missing, and this run allows no skip for it")
    pytest.skip(f"{what} is missing")


def program(name):
    """The path of a system program."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin") or missing(name)


def data(*parts):
    """A path in the public data set."""
    path = DATA.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"public data not found: {'/'.join(parts)}")
    return path
