import os
import signal
import subprocess
import sys

import pytest

from benchmarks.soak_readings import is_alive
from tests.server.rig import until

PARENT = """
import asyncio
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.proxy_process import run_proxy

async def main():
    async with serve_origin() as origin, run_proxy(origin.url, {"measure.enabled": False}) as proxy:
        print(proxy.process.pid, flush=True)
        await asyncio.sleep(120)

asyncio.run(main())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can be asked to")
async def test_the_proxy_stops_when_its_parent_is_killed(tmp_path):
    variables = {**os.environ, "TMPDIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE, env=variables) as parent:
        try:
            proxy = int(parent.stdout.readline())
        finally:
            parent.kill()
    try:
        await until(lambda: not is_alive(proxy), timeout_s=30)
    finally:
        if is_alive(proxy):
            os.kill(proxy, signal.SIGKILL)
