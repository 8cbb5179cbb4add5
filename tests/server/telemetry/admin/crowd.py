"""Puts viewers straight into a running proxy's controller, and reads its admin port."""

import time

from prometheus_client.parser import text_string_to_metric_families

from steadycast.control import Mode
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row, TableCurves
from steadycast.testbed.proxy_process import Metrics
from tests.control.network import Network

# Long, so that nobody runs dry or counts as gone, however slowly the test runs.
SEGMENT_S = 1000.0
# Rung k has VMAF 10·(k + 1), at (k + 1) Mbit/s.
CURVES = TableCurves(
    Ladder(
        tuple(
            Row(Rung(f"r{k}", k * 1e6, 160 * k, 90 * k), (k * 1e6 / 8 * SEGMENT_S,) * 8, (10.0 * k,) * 8)
            for k in range(1, 11)
        ),
        (SEGMENT_S,) * 8,
    )
)
PATIENT = {"idle_s": 3600}
BROKEN_MPD = '<MPD xmlns="urn:mpeg:dash:schema:mpd:2011"><Period>'
AWKWARD = 'a/b "c"\\ <img src=x onerror=alert(1)>&é\n%41?#'


def seat(proxy, viewer_id, group="default", qualities=(70,), mode=Mode.STEERED, paused=False):
    """A viewer who has had one segment of each quality, and is asking for the next unless it has paused."""
    controller, now_s = proxy.controller, time.monotonic() - 2 * SEGMENT_S * paused
    viewer = controller.viewer(now_s, viewer_id, group, mode=mode)
    for segment, quality in enumerate(qualities):
        rung = quality // 10 - 1
        transfer = controller.begin(
            now_s, viewer, CURVES.curve(segment).size_bytes[rung], CURVES, segment, rung
        )
        controller.delivered(now_s, transfer, busy_s=1.0)
    if not paused:
        controller.choose(now_s, viewer, CURVES, len(qualities))
    return viewer


def find_group(proxy):
    """Three viewers who have shared a link for the last minute, and two who have not."""
    [found] = Network("aaabc", controller=proxy.controller, now_s=time.monotonic() - 60).play(60)
    return found


def admin(rig, path):
    return f"http://{rig.server.admin}{path}"


async def settled(read, holds):
    """A census is reused for a moment, so a change shows soon but not at once."""
    deadline_s = time.monotonic() + 60
    while not holds(found := await read()):
        assert time.monotonic() < deadline_s, found
    return found


async def api(rig, path, **query):
    async with rig.client.get(rig.url(admin(rig, path)), params=query) as response:
        assert response.status == 200, await response.text()
        return await response.json()


async def scrape(rig):
    text = (await rig.get(admin(rig, "/metrics"))).text
    return Metrics(
        tuple(sample for family in text_string_to_metric_families(text) for sample in family.samples)
    )
