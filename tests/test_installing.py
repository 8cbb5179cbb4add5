"""What users install runs outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.testbed.site import LOOPBACK, address_of
from tests import needs
from tests.server.rig import client_session, origin_server, segment_urls, until


def run(*command, **arguments):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=400, **arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def requirement(kind, folder):
    """Built from a copy of the tracked files, so that nothing untracked can hide a gap."""
    git, source = needs.program("git"), folder / "source"
    if not (needs.ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    for name in run(git, "ls-files", "-z", "proxy", "pyproject.toml", "README.md", cwd=needs.ROOT).split(
        "\0"
    ):
        if (needs.ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(needs.ROOT / name, source / name)
    if kind == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
        return next(folder.glob("*.whl"))
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for step in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "test"]):
        run(git, *step, cwd=source)
    return f"git+{source.as_uri()}"


def free_address():
    with LOOPBACK.listen(None) as listener:
        return address_of(listener)


@pytest.mark.parametrize("kind", ["wheel", "git"])
async def test_an_installed_copy_serves_and_runs_the_demo(kind, tmp_path):
    # The libraries are lent by this environment, so that the test needs no network.
    venv.create(home := tmp_path / "venv")
    python, steadycast = home / "bin" / "python", home / "bin" / "steadycast"
    own = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    (own / "lent.pth").write_text(sysconfig.get_path("purelib"))
    wanted = requirement(kind, tmp_path)
    run(python, "-m", "pip", "install", "--no-index", "--no-build-isolation", "--no-deps", "-I", wanted)
    outside = {"cwd": home, "env": {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache")}}
    assert run(python, "-c", "import steadycast; print(steadycast.__file__)", **outside).startswith(str(own))

    async with origin_server() as origin, client_session() as client:
        listen, admin, log = free_address(), free_address(), tmp_path / "log"
        command = [
            steadycast,
            "serve",
            "--origin",
            origin.url,
            "--listen",
            str(listen),
            "--admin",
            str(admin),
        ]
        with log.open("w") as output, subprocess.Popen(command, stderr=output, **outside) as process:
            try:
                await until(lambda: "serving" in log.read_text() or process.poll() is not None, 90)
                assert process.poll() is None, log.read_text()
                url = segment_urls(await (await client.get(listen.url + "/manifest.mpd")).text())
                assert "Steadycast-Representation" in (await client.get(url(1))).headers
                assert "<html" in await (await client.get(admin.url)).text()
            finally:
                process.terminate()
    run(find_ffmpeg().path, "-f", "lavfi", "-i", "testsrc2=s=160x90:d=2", home / "clip.mp4")
    ports = [word for option in ("--listen", "--admin", "--page") for word in (option, "127.0.0.1:0")]
    assert "Measured at the built-in viewers" in run(
        steadycast, "demo", "clip.mp4", "--duration", "3", *ports, **outside
    )
    assets = {
        path.name for path in (needs.ROOT / "proxy").rglob("*") if path.suffix in (".html", ".js", ".css")
    }
    assert assets <= {path.name for path in own.rglob("*")}
