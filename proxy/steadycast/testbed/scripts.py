"""Fetches dash.js and Shaka Player from npm into the cache folder. Neither ships with Steadycast."""

import shutil
import subprocess
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from steadycast.directories import cache_dir
from steadycast.errors import SteadycastError

PlayerName = Literal["dashjs", "shaka"]


class NoScriptError(SteadycastError):
    """npm is missing, or could not deliver a player."""


@dataclass(frozen=True, slots=True)
class Script:
    package: str
    version: str
    member: str

    @property
    def cached(self) -> Path:
        return cache_dir() / "players" / f"{self.package}-{self.version}.js"


SCRIPTS: dict[PlayerName, Script] = {
    "dashjs": Script("dashjs", "5.3.0", "dist/modern/umd/dash.all.min.js"),
    "shaka": Script("shaka-player", "5.2.12", "dist/shaka-player.compiled.js"),
}
DASHJS_PUBLIC_URL = f"https://cdn.dashjs.org/v{SCRIPTS['dashjs'].version}/modern/umd/dash.all.min.js"


def player_script(name: PlayerName, timeout_s: float = 180) -> Path:
    """The player's file. The first call blocks while npm downloads it."""
    script = SCRIPTS[name]
    if script.cached.is_file():
        return script.cached
    wanted = f"{script.package}@{script.version}"
    npm = shutil.which("npm")
    if npm is None:
        raise NoScriptError(f"cannot fetch {wanted}: there is no npm on PATH. Install Node.js")
    try:
        script.cached.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=script.cached.parent) as folder:
            command = [npm, "pack", "--ignore-scripts", "--loglevel=error", "--fetch-retries=1", wanted]
            subprocess.run(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=timeout_s,
                check=True,
            )
            unpacked = Path(folder, "player.js")
            with tarfile.open(Path(folder, f"{script.package}-{script.version}.tgz")) as archive:
                member = archive.extractfile(f"package/{script.member}")
                assert member, "a regular file"
                unpacked.write_bytes(member.read())
            unpacked.replace(script.cached)
    except subprocess.CalledProcessError as error:
        cause = " ".join(error.stderr.decode(errors="replace").split()[:30])
        raise NoScriptError(f"cannot fetch {wanted}: {cause}") from error
    except (subprocess.TimeoutExpired, OSError, tarfile.TarError, KeyError) as error:
        raise NoScriptError(f"cannot fetch {wanted}: {error}") from error
    return script.cached
