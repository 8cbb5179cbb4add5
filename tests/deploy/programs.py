"""Runs the other programs of a deployment, on loopback."""

import asyncio
import contextlib
import os
import socket
import subprocess
import tempfile

import yaml

from tests import needs


def read_yaml(path):
    return yaml.safe_load((needs.ROOT / path).read_text())


@contextlib.contextmanager
def reserved_port():
    """Bound but not listening: no other test is given it, yet a server that sets SO_REUSEADDR can take it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@contextlib.asynccontextmanager
async def listening(command, port, variables=None):
    """Yields the process once it accepts connections."""
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, env={**os.environ, **(variables or {})}, stdout=log, stderr=log)
        try:
            async with asyncio.timeout(300):
                while True:
                    assert process.poll() is None, os.pread(log.fileno(), 10_000, 0).decode(errors="replace")
                    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                        break
                    await asyncio.sleep(0.1)
            yield process
        finally:
            process.terminate()
            try:
                await asyncio.to_thread(process.wait, 60)
            finally:
                process.kill()
