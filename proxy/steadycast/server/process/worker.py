"""A worker's process. Its one argument is the descriptor of its line to the parent."""

import asyncio
import contextlib
import shutil
import signal
import socket
import sys
import time

from steadycast.errors import SteadycastError
from steadycast.server.http.acceptor import accept
from steadycast.server.process.running import cancel, serving
from steadycast.server.process.runtime import log_to_stderr, loop_first, run
from steadycast.server.workers.desk import Brief, Desk
from steadycast.server.workers.line import Line
from steadycast.server.workers.roster import Roster
from steadycast.server.workers.usher import Usher
from steadycast.server.workers.warm_relay import answering_warm_calls


async def _work(descriptor: int) -> None:
    line = await Line.over(socket.socket(fileno=descriptor))
    if (brief := await line.receive()) is None:
        return
    log_to_stderr(brief.settings)
    try:
        await _serve(brief, line)
    except SteadycastError as error:
        line.send(str(error))
    line.close()


async def _serve(brief: Brief, line: Line) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    for number in (signal.SIGINT, signal.SIGHUP):  # not SIG_IGN, which ffmpeg would inherit
        loop.add_signal_handler(number, lambda: None)
    usher = Usher(brief.settings, Roster(brief.roster, len(brief.boxes)), brief.boxes, brief.me)
    async with serving(brief.settings, usher) as server, loop_first(usher.sessions):
        proxy = server.proxy
        proxy.catalog.join(brief.folder, usher.tell)
        usher.hear = proxy.catalog.hear
        usher.start(proxy, server.acceptor)
        answering = asyncio.create_task(line.answer_calls(Desk(proxy, server.metrics, usher, server)))
        answering.add_done_callback(lambda _: stop.set())
        async with contextlib.AsyncExitStack() as stack:
            for one in brief.listening:
                listening = stack.enter_context(socket.socket(fileno=one))
                listening.setblocking(False)
                stack.push_async_callback(cancel, asyncio.create_task(accept(listening, usher.accepted)))
            if brief.me == 0:
                await stack.enter_async_context(answering_warm_calls(proxy, brief.folder))
            line.send(True)
            await stop.wait()
        usher.stop()
        # Without the parent nothing is waited for, as when a single process is killed.
        until_s = time.monotonic() + (0 if answering.done() else proxy.settings.limits.drain_s)
        await server.acceptor.close(max(until_s - time.monotonic(), 0))
        await usher.close(max(until_s - time.monotonic(), 0))
    if answering.done():
        shutil.rmtree(brief.folder, ignore_errors=True)


if __name__ == "__main__":
    run(_work(int(sys.argv[1])))
