"""Full garbage collections are rare, so nothing large may wait for one."""

import asyncio
import contextlib
import gc
import platform
import subprocess
import sys
import weakref

import aiohttp
import pytest

from steadycast.server.origin.shared_response import SharedResponse
from steadycast.server.process import runtime
from tests.server.rig import until


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()
    gc.unfreeze()


@pytest.mark.parametrize("fault", ["missing", "cut", "corrupt"])
@pytest.mark.parametrize("rungs", ["0", "012"])
async def test_a_failed_answer_is_freed_without_the_collector(rig, no_collector, fault, rungs):
    url = await rig.join()
    rig.force(lambda: 0)
    for name in (f"seg-{rung}-3.m4s" for rung in rungs):
        if fault == "missing":
            rig.origin.answer(name, status=404)
        elif fault == "cut":
            rig.origin.break_off(name, sent_bytes=9000)
        else:
            rig.origin.files[name] = rig.origin.files[name][:9000]
    with contextlib.suppress(aiohttp.ClientError):
        await rig.get(url(3))
    assert rig.origin.asked("seg-0-3.m4s")
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    stranded = [one.url for one in gc.garbage if isinstance(one, SharedResponse)]
    gc.garbage.clear()
    assert stranded == []


def test_full_collections_are_rarer_with_more_viewers_but_never_stop():
    assert not runtime.full_collection_due(10, 0)
    assert runtime.full_collection_due(60, 100)
    assert not runtime.full_collection_due(600, 2000)
    assert runtime.full_collection_due(3600, 10**6)


async def test_an_old_cycle_waits_for_a_full_collection_and_a_young_one_does_not(no_collector, monkeypatch):
    class Knot:
        def __init__(self):
            self.itself = self

    async with runtime.loop_first([]):
        old, young = Knot(), weakref.ref(Knot())
        await until(lambda: young() is None)
        old = weakref.ref(old)
        await asyncio.sleep(0.2)
        assert old() is not None
        monkeypatch.setattr(runtime, "_FULL_EVERY_S", (0, 0))
        await until(lambda: old() is None)


_GAPS = """
import asyncio, re
from steadycast.server.process import runtime

def resident_mb():
    return int(re.search(r"RssAnon:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3

def make():
    return [bytes([at]) * 250_000 for at in range(200)]

async def main():
    runtime._TRIM_EVERY_S = 0.0
    async with runtime.loop_first([]):
        segments = make()
        before_mb = resident_mb()
        del segments[::2]
        await asyncio.sleep(0.2)
        level_mb = resident_mb()
        await asyncio.to_thread(lambda: len(make()))
        await asyncio.sleep(0.2)
        print(before_mb - level_mb, resident_mb() - level_mb)

runtime.run(main())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc's allocator that keeps gaps")
def test_the_gaps_that_evicted_segments_and_threads_leave_are_given_back():
    freed_mb, kept_mb = map(float, subprocess.check_output([sys.executable, "-c", _GAPS]).split())
    assert freed_mb > 20  # of 25
    assert kept_mb < 5  # of 50
