"""Runs the tutorial's `sh` blocks as one script, on free ports. Its `text` blocks must be in the output."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

from tests import needs


def free_ports(count):
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(listener.getsockname()[1]) for listener in listeners]


def test_the_tutorial_does_what_it_says(tmp_path):
    for program in ("ffmpeg", "curl", "prometheus"):
        needs.program(program)
    ports = dict(zip(("8000", "8080", "9464", "9090"), free_ports(4), strict=True))
    page = (needs.ROOT / "docs/tutorial.md").read_text()
    page = re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[0]], page)
    script, promised = ("".join(re.findall(rf"```{kind}\n(.*?)```", page, re.S)) for kind in ("sh", "text"))
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "STEADYCAST_LISTEN": f"127.0.0.1:{ports['8080']}",
        "STEADYCAST_ADMIN": f"127.0.0.1:{ports['9464']}",
        "no_proxy": "127.0.0.1",
    }
    output = tmp_path / "output"
    with output.open("w") as file:
        shell = subprocess.Popen(
            [needs.program("bash"), "-ec", script + "wait"],
            cwd=tmp_path,
            env=environment,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        status = shell.wait(120)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    printed = output.read_text()
    assert status == 0, printed
    assert promised
    assert [line for line in promised.splitlines() if line not in printed] == [], printed
