import os
import select
import signal
import subprocess
import sys

import pytest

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
def test_the_proxy_stops_when_its_parent_is_killed(tmp_path):
    variables = {**os.environ, "TMPDIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE, env=variables) as parent:
        try:
            proxy = os.pidfd_open(int(parent.stdout.readline()))
        finally:
            parent.kill()
    stopped, _, _ = select.select([proxy], [], [], 30)
    if not stopped:
        signal.pidfd_send_signal(proxy, signal.SIGKILL)
    os.close(proxy)
    assert stopped
