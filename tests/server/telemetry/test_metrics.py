import asyncio
import itertools
import re
import subprocess
import time
from types import SimpleNamespace

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families as parse_openmetrics

from steadycast.control import Mode, Report
from steadycast.server.telemetry.metrics import turns
from steadycast.server.telemetry.metrics.group_metrics import (
    LABEL_HOLD_S,
    LABELLED_GROUPS,
    WORST_VIEWERS,
    GroupLabels,
)
from tests import needs
from tests.server.rig import rigged, until
from tests.server.telemetry.admin.crowd import (
    AWKWARD,
    BROKEN_MPD,
    CURVES,
    PATIENT,
    SEGMENT_S,
    admin,
    scrape,
    seat,
    settled,
)


@pytest.fixture
async def rig():
    async with rigged(control=PATIENT) as made:
        yield made


def series_of(metrics):
    return {(sample.name, *sorted(sample.labels.items())) for sample in metrics.samples}


async def test_promtool_and_an_openmetrics_parser_accept_a_scrape(rig):
    seat(rig.proxy, "one", AWKWARD)
    text = (await rig.get(admin(rig, "/metrics"))).body
    checked = subprocess.run([needs.program("promtool"), "check", "metrics"], input=text, capture_output=True)
    assert (checked.returncode, checked.stderr) == (0, b"")
    reply = await rig.get(admin(rig, "/metrics"), {"Accept": "application/openmetrics-text; version=1.0.0"})
    assert reply.headers["Content-Type"].startswith("application/openmetrics-text")
    families = {family.name: family for family in parse_openmetrics(reply.text)}
    assert families["steadycast_group_viewers"].samples[0].labels["group"] == AWKWARD


async def test_the_manual_lists_exactly_the_metrics_that_exist(rig):
    exported = set(
        re.findall(r"^# TYPE steadycast_(\w+)", (await rig.get(admin(rig, "/metrics"))).text, re.M)
    )
    reference = (needs.ROOT / "docs/reference/metrics.md").read_text().partition("## CTA-2066")[0]
    first_cells = re.findall(r"^\| (`[^|]*)\|", reference, re.M)
    assert {name for cell in first_cells for name in re.findall(r"`(\w+)`", cell)} == exported


async def test_traffic_is_counted_in_series_that_were_there_from_the_start(rig):
    before = await scrape(rig)
    url, rungs = await rig.join(), iter([0, 2, 2])
    rig.force(lambda: next(rungs))
    bodies = [(await rig.get(url(number))).body for number in (1, 2, 3)]
    assert (await rig.get("/nothing")).status == 404
    rig.origin.answer("bad.mpd", text=BROKEN_MPD, content_type="application/dash+xml")
    await rig.get("/bad.mpd")
    after = await settled(lambda: scrape(rig), lambda found: found.total("steadycast_segments_total") == 3)

    assert {one for one in series_of(after) if not one[0].startswith("steadycast_group_")} == series_of(
        before
    )
    assert before.total("steadycast_segments_total") == before.total("steadycast_responses_total") == 0
    assert after.total("steadycast_switches_total", policy="avr") == 1
    assert after.total("steadycast_startup_seconds_count", policy="avr") == 1
    assert after.total("steadycast_media_bytes_total") == pytest.approx(sum(map(len, bodies)), rel=0.02)
    assert after.total("steadycast_sent_bytes_total") > sum(map(len, bodies))
    assert after.total("steadycast_responses_total", kind="switched", status="2xx") == 3
    assert after.total("steadycast_responses_total", status="4xx") == 1
    assert after.total("steadycast_video_sets_total", treatment="switch") == 1
    assert after.total("steadycast_fallbacks_total", cause="bad_mpd") == 1
    assert after.total("steadycast_origin_requests_total") == len(rig.origin.requests)
    assert after.total("steadycast_titles") == after.total("steadycast_sessions") == 1
    assert after.total("steadycast_title_segments") == 12
    assert after.total("steadycast_segments_total", source="table") == 0
    assert after.total("process_resident_memory_bytes") > 1e7


async def test_an_observed_group_keeps_its_ladder_and_is_scored_under_its_own_policy():
    groups = {"by": "url", "observe": ["control"]}
    async with rigged(groups=groups, control={"policy": "avr-paper"}) as rig:
        mpd = (await rig.get("/manifest.mpd?group=control")).text
        ids, base = (
            re.findall(r'<Representation [^>]*?\bid="(\w+)"', mpd),
            re.findall("<BaseURL[^>]*>([^<]*)", mpd),
        )
        assert len(ids) == 3
        for number in (1, 2):
            name = f"seg-{ids[1]}-{number}.m4s"
            assert (await rig.get(base[-1] + name)).body == rig.origin.files[name]
        await rig.get((await rig.join("/manifest.mpd?group=trial"))(1))
        found = await settled(
            lambda: scrape(rig),
            lambda found: (
                (found.total("steadycast_segments_total"), found.total("steadycast_groups")) == (3, 2)
            ),
        )
    assert found.total("steadycast_segments_total", policy="observe") == 2
    assert found.total("steadycast_segments_total", policy="avr-paper") == 1
    assert found.values("steadycast_group_price_vmaf", group="control", policy="observe")
    assert found.values("steadycast_group_price_vmaf", group="trial", policy="avr-paper")


async def test_means_cover_watching_viewers_and_fairness_is_within_groups(rig):
    seat(rig.proxy, "wavering", "mixed", [20, 60])
    seat(rig.proxy, "steady", "mixed", [80, 80], Mode.HINTED)
    seat(rig.proxy, "paused", "mixed", [10], paused=True)
    seat(rig.proxy, "new", "mixed", [])
    seat(rig.proxy, "alone", "single", [100])
    seat(rig.proxy, "free", "watched", [30], Mode.OBSERVED)
    found = await scrape(rig)

    def steered(name, **labels):
        return pytest.approx(found.total(f"steadycast_{name}", policy="avr", **labels))

    assert [steered("viewers", state=state) for state in ("playing", "idle", "starting")] == [3, 1, 1]
    assert steered("qoe") == steered("viewer_qoe_sum").expected / 3 == (20 + 80 + 100) / 3
    assert steered("quality_vmaf") == 80
    assert steered("quality_stddev_vmaf") == 20 / 3
    assert steered("bitrate_bytes_per_second") == 1e6
    assert steered("group_fairness_ratio", group="mixed") == 0.9
    assert steered("fairness_ratio") == (0.9 + 0.9 + 1) / 3
    assert steered("media_seconds_total") == 6 * SEGMENT_S
    assert steered("segment_quality_vmaf_bucket", le="60.0") == 3
    assert found.values("steadycast_group_worst_qoe", group="mixed") == pytest.approx([20, 80])
    assert found.total("steadycast_qoe", policy="observe") == pytest.approx(30)


@pytest.mark.parametrize("evidence", ["inferred", "reported"])
async def test_a_stall_is_counted_with_its_evidence(rig, evidence):
    controller, viewer = rig.proxy.controller, seat(rig.proxy, "one")
    now_s = time.monotonic() + SEGMENT_S - 2
    if evidence == "reported":
        controller.report(now_s, viewer, Report(buffer_s=2.0))
    controller.choose(now_s, viewer, CURVES, 1)
    transfer = controller.begin(now_s, viewer, 1e6, CURVES, 1, 0)
    controller.delivered(now_s + 7, transfer, busy_s=7.0)
    view, found = controller.view(now_s + 7, viewer), await scrape(rig)
    assert view.stall_s > 1
    assert found.total("steadycast_stall_seconds_total", evidence=evidence) == pytest.approx(view.stall_s)
    assert (
        found.total("steadycast_stalls_total", evidence=evidence)
        == found.total("steadycast_stalls_total")
        == 1
    )


async def test_a_link_too_slow_for_the_lowest_rungs_is_overloaded():
    async with rigged(control={**PATIENT, "policy": "avr-paper"}) as rig:
        controller, viewer, now_s = rig.proxy.controller, seat(rig.proxy, "one", "slow", []), time.monotonic()
        seat(rig.proxy, "other", "quick")
        controller.delivered(now_s, controller.begin(now_s, viewer, 1e5, CURVES, 0, 0), busy_s=10.0)
        controller.choose(now_s, viewer, CURVES, 1)
        await until(lambda: not all(group.feasible for group in controller.groups()))
        found = await scrape(rig)
    assert (
        found.total("steadycast_overloaded_groups")
        == found.total("steadycast_group_overloaded", group="slow")
        == 1
    )
    assert found.total("steadycast_solves_total", outcome="infeasible") >= 1
    assert found.total("steadycast_solve_seconds_count") >= 1


async def test_series_stay_bounded_while_viewers_and_groups_come_and_go(rig):
    seen = set()
    for wave in range(4):
        viewers = [seat(rig.proxy, f"{wave}-{at}", f"{wave}-{at % (50 + wave)}") for at in range(400)]
        found = await settled(
            lambda: scrape(rig), lambda one, n=50 + wave: one.total("steadycast_groups") == n
        )
        assert found.total("steadycast_viewers") == 400
        seen |= series_of(found)
        for viewer in viewers:
            rig.proxy.controller.leave(time.monotonic(), viewer)
    assert len({dict(one[1:]).get("group") for one in seen} - {None}) == LABELLED_GROUPS
    assert len({dict(one[1:]).get("rank") for one in seen} - {None}) == WORST_VIEWERS
    assert len(seen) < 1600
    assert (await scrape(rig)).total("steadycast_departures_total") == 1600


def test_a_larger_group_gets_a_label_once_a_place_has_been_held_long_enough():
    def chosen(now_s, sizes):
        return set(labels.choose(now_s, sizes))

    labels, first = GroupLabels(), {f"g{at}": 2 for at in range(LABELLED_GROUPS)}
    assert chosen(0, first) == set(first)
    later = {"equal": 2, "large": 9} | first
    assert chosen(LABEL_HOLD_S - 1, later) == set(first)
    assert chosen(LABEL_HOLD_S, later) - set(first) == {"large"}
    assert len(chosen(LABEL_HOLD_S, later)) == LABELLED_GROUPS


@pytest.mark.parametrize("groups", [1, 2000])
async def test_other_work_runs_while_many_viewers_are_read(rig, monkeypatch, groups):
    """The clock ticks 10 µs each time that it is read, so this counts work and not time."""
    for at in range(2000):
        seat(rig.proxy, str(at), str(at % groups))
    ticks, reads, stretches = itertools.count(), [], []
    monkeypatch.setattr(turns, "time", SimpleNamespace(perf_counter=lambda: next(ticks) * 1e-5))
    viewers = rig.proxy.controller.viewers
    rig.proxy.controller.viewers = lambda *given: (reads.append(1) or one for one in viewers(*given))
    paths = ["/metrics", "/api/status", "/api/groups?limit=1000", *["/api/viewers?sort=qoe&limit=1000"] * 5]
    asking = asyncio.gather(*(rig.get(admin(rig, path)) for path in paths))
    while not asking.done():
        await asyncio.sleep(0)
        stretches.append(len(reads))
        reads.clear()
    assert {reply.status for reply in await asking} == {200}
    assert sum(stretches) >= 6 * 2000
    assert max(stretches) <= 250
