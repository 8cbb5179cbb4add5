import subprocess
import sys

import pytest

from deploy.install_slim import FFMPEG, FOR_STUDY, requirements
from steadycast.cli.libraries import require
from steadycast.errors import SteadycastError

# None in sys.modules makes an import fail, as if the library were not installed.
IMPORT_THE_SERVER = f"""
import importlib, pkgutil, sys
sys.modules.update(dict.fromkeys({FOR_STUDY!r} + ("imageio_ffmpeg",)))
import steadycast
for module in pkgutil.walk_packages(steadycast.__path__, "steadycast."):
    if module.name.split(".")[1] in ("server", "control", "quality", "formats", "cli", "demo"):
        importlib.import_module(module.name)
"""


def test_a_slim_install_leaves_out_the_libraries_that_it_names_and_no_other():
    left_out = set(requirements([])) - set(requirements([*FOR_STUDY, FFMPEG]))
    assert {one.partition(">")[0] for one in left_out} == {"matplotlib", "scipy", "imageio-ffmpeg"}


def test_the_server_and_the_demo_need_none_of_them():
    done = subprocess.run([sys.executable, "-c", IMPORT_THE_SERVER], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_missing_library_is_named(monkeypatch):
    require("scipy", "replay")
    monkeypatch.setitem(sys.modules, "scipy", None)
    with pytest.raises(SteadycastError, match="replay needs scipy, which a slim install leaves out"):
        require("scipy", "replay")
