"""Fetches web players from npm into the cache folder. None ships with Steadycast."""

import asyncio
import shutil
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Literal

from steadycast.directories import cache_dir
from steadycast.errors import SteadycastError

PlayerName = Literal["dashjs", "hlsjs", "shaka", "videojs", "rxplayer"]
_BUNDLER = "esbuild@0.28.2"


class NoScriptError(SteadycastError):
    """npm is missing, or could not deliver a player."""


@dataclass(frozen=True, slots=True)
class Script:
    package: str
    version: str
    member: str
    bundled_as: str = ""  # the global name to give a package that has only modules

    @property
    def cached(self) -> Path:
        return cache_dir() / "players" / f"{self.package}-{self.version}.js"


SCRIPTS: dict[PlayerName, Script] = {
    "dashjs": Script("dashjs", "5.3.0", "dist/modern/umd/dash.all.min.js"),
    "hlsjs": Script("hls.js", "1.7.5", "dist/hls.min.js"),
    "shaka": Script("shaka-player", "5.2.12", "dist/shaka-player.compiled.js"),
    "videojs": Script("video.js", "8.24.1", "dist/video.min.js"),
    "rxplayer": Script("rx-player", "4.5.0", "dist/es2017/index.js", bundled_as="rx"),
}
DASHJS_PUBLIC_URL = f"https://cdn.dashjs.org/v{SCRIPTS['dashjs'].version}/modern/umd/dash.all.min.js"


async def player_script(name: PlayerName, timeout_s: float = 180) -> Path:
    """The player's file, which npm downloads the first time."""
    script = SCRIPTS[name]
    if script.cached.is_file():
        return script.cached
    wanted = f"{script.package}@{script.version}"
    try:
        script.cached.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=script.cached.parent) as folder:
            async with asyncio.timeout(timeout_s):
                await (_bundle if script.bundled_as else _pack)(script, wanted, folder)
            Path(folder, "player.js").replace(script.cached)
    except (NoScriptError, OSError, tarfile.TarError, KeyError) as error:
        cause = str(error) or f"npm took more than {timeout_s:g} s"
        raise NoScriptError(f"cannot fetch {wanted}: {cause}") from error
    return script.cached


async def _pack(script: Script, wanted: str, folder: str) -> None:
    await _npm(folder, "pack", wanted)
    await asyncio.to_thread(_unpack, script, Path(folder))


async def _bundle(script: Script, wanted: str, folder: str) -> None:
    await _npm(folder, "install", "--prefix=.", "--no-audit", "--no-fund", wanted, _BUNDLER)
    entry = f"node_modules/{script.package}/{script.member}"
    options = "--bundle", f"--global-name={script.bundled_as}", "--outfile=player.js"
    await _npm(folder, "exec", "--prefix=.", "--no", "--", "esbuild", entry, *options)


async def _npm(folder: str, command: str, *given: str) -> None:
    npm = shutil.which("npm")
    if npm is None:
        raise NoScriptError("there is no npm on PATH. Install Node.js")
    arguments = [command, "--ignore-scripts", "--loglevel=error", "--fetch-retries=1", *given]
    process = await asyncio.create_subprocess_exec(
        npm, *arguments, cwd=folder, stdin=DEVNULL, stdout=DEVNULL, stderr=PIPE
    )
    try:
        _, complaint = await process.communicate()
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    if process.returncode:
        raise NoScriptError(" ".join(complaint.decode(errors="replace").split()[:30]) or "npm failed")


def _unpack(script: Script, folder: Path) -> None:
    with tarfile.open(folder / f"{script.package}-{script.version}.tgz") as archive:
        member = archive.extractfile(f"package/{script.member}")
        assert member, "a regular file"
        (folder / "player.js").write_bytes(member.read())
