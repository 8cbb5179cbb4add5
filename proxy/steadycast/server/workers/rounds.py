"""What the parent does every second or two: it looks in on each worker, and finds groups across them."""

import asyncio
import logging
import signal
import time
from collections.abc import Awaitable, Callable

import numpy as np

from steadycast.control import Heard, Match, Matchmaker
from steadycast.control.delays import SLOTS
from steadycast.control.discovery import round_s
from steadycast.server.workers.desk import Desk
from steadycast.server.workers.supervisor import Supervisor, Worker, ask

_PULSE_S = 1.0  # a worker that is killed takes with it what it has counted since the last
_MOST_SILENCES = 8  # in a row, which is half a minute
_NOBODY = Heard([], [], [], np.empty((0, SLOTS), np.float32))
_log = logging.getLogger("steadycast")


async def repeat(one_round: Callable[[], Awaitable[float]]) -> None:
    """Each round says how long to wait for the next."""
    wait_s = 0.0
    while True:
        await asyncio.sleep(wait_s)
        try:
            wait_s = await one_round()
        except Exception:
            _log.exception("looking in on the workers failed")
            wait_s = _PULSE_S


async def take_pulses(supervisor: Supervisor) -> float:
    pulses = [_take_pulse(one, supervisor) for one in supervisor.workers.values()]
    await asyncio.gather(supervisor.take_readings(), *pulses)
    return _PULSE_S


async def _take_pulse(worker: Worker, supervisor: Supervisor) -> None:
    others = frozenset[str]().union(*(one.titles for one in supervisor.workers.values() if one is not worker))
    news = None if others == worker.told_titles else others
    if pulse := await ask(worker, Desk.pulse, news, worker.silences > 0):
        worker.pulse, worker.told_titles, worker.silences = pulse, others, 0
        worker.titles = worker.titles if pulse.titles is None else pulse.titles
        return
    worker.silences += 1
    if worker.silences == _MOST_SILENCES:
        _log.error("worker %d does not answer, and is killed", worker.place + 1)
        worker.signal(signal.SIGKILL)


async def match_viewers(supervisor: Supervisor, matchmaker: Matchmaker) -> float:
    now_s = time.monotonic()
    answers = await supervisor.ask_all(Desk.heard, now_s)
    by_place = {worker.place: one for worker, one in answers.items() if one}
    heard = [by_place.get(place, _NOBODY) for place in range(supervisor.count)]
    matches: list[Match] = []
    for match in matchmaker.round(now_s, heard):
        if match is None:
            await asyncio.sleep(0)
        else:
            matches.append(match)
    for worker in answers:
        if own := [match for match in matches if match.source == worker.place]:
            await ask(worker, Desk.bring_together, own)
    return round_s(sum(len(one.ids) for one in heard))
