import pytest

from steadycast.quality.background.backlog import Backlog
from steadycast.quality.background.budget import Cost
from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.background.scheduler import Scheduler
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.knowledge import TitleCurves
from steadycast.quality.curves.observation import Effort
from tests.quality.ladders import FakeMedia, flat_ladder, seen


def watched(scheduler, *segments, rung=0, **fields):
    title = TitleCurves(FakeMedia(**fields))
    scheduler.add(title)
    for segment in segments:
        title.served(0.0, segment, rung, 0)
    return title


def drain(scheduler, now_s=0.0):
    jobs = []
    while job := scheduler.next_job(now_s):
        job.title.observe(job.segment, seen(effort=job.effort))
        scheduler.finished(now_s, job, Cost())
        jobs.append(job)
    return jobs


@pytest.fixture
def scheduler():
    return Scheduler(MeasureSettings())


def test_near_segments_come_first_then_all_within_the_horizon_are_measured_thoroughly(scheduler):
    title = watched(scheduler, 8, 9, 10)
    jobs = drain(scheduler)
    assert [(job.segment, job.effort) for job in jobs[:3]] == [(at, Effort.GLANCE) for at in (11, 12, 13)]
    assert next(job.effort for job in jobs if job.segment == 20) is Effort.PROBE
    assert {job.segment for job in jobs} == set(range(11, 41))
    assert all(title.effort(segment) == Effort.SAMPLE for segment in range(11, 41))


def test_a_glance_gives_way_to_a_probe_before_any_segment_is_measured_again_as_a_sample(scheduler):
    watched(scheduler, 8, 9, 10)
    jobs = [(job.segment, job.effort) for job in drain(scheduler)]
    assert [effort for segment, effort in jobs if segment == 13] == [
        Effort.GLANCE,
        Effort.PROBE,
        Effort.SAMPLE,
    ]
    assert jobs.index((13, Effort.PROBE)) < jobs.index((11, Effort.SAMPLE))


def test_a_popular_title_gets_most_of_the_early_work(scheduler):
    lonely, popular = watched(scheduler, 0), watched(scheduler, 0, 0, 0, 0)
    first = [job.title for job in drain(scheduler)[:10]]
    assert first[0] is popular and first.count(popular) >= 7 and lonely in first


def test_nothing_is_measured_for_nobody_or_where_a_table_says_all(scheduler):
    watched(scheduler)
    watched(scheduler, 0).use_table(flat_ladder())
    scheduler.remove(watched(scheduler, 0))
    assert scheduler.next_job(0.0) is None
    watched(scheduler, 0)
    assert scheduler.next_job(600.0) is None  # that viewer has left


def test_two_workers_get_different_segments(scheduler):
    watched(scheduler, 0)
    assert scheduler.next_job(0.0).segment != scheduler.next_job(0.0).segment


def test_a_live_title_is_not_asked_for_segments_that_may_not_exist(scheduler):
    watched(scheduler, 10**9, segment_count=None)
    assert max(job.segment for job in drain(scheduler)) == 10**9


def test_a_probe_of_a_long_ladder_takes_the_top_rung_and_the_rungs_in_use(scheduler):
    rungs = tuple(Rung(str(at), 1e5 * 1.4**at, 160 * (at + 1), 90 * (at + 1)) for at in range(14))
    watched(scheduler, *range(20), rung=2, rungs=rungs)
    low = scheduler.next_job(0.0)
    scheduler.remove(low.title)
    watched(scheduler, *range(20), rung=10, rungs=rungs)
    high = scheduler.next_job(0.0)
    assert len(low.rungs) < 8 and low.rungs[-1] == high.rungs[-1] == 13
    assert 2 in low.rungs and 10 in high.rungs and low.rungs != high.rungs


@pytest.mark.parametrize(
    ("cost", "jobs_a_second"),
    [(Cost(cpu_s=1.0), 0.5), (Cost(fetched_bytes=4e6), 0.25), (Cost(fetch_s=1.0), 1 / 3)],
)
def test_each_budget_holds_over_time(cost, jobs_a_second):
    scheduler = Scheduler(MeasureSettings(cpu_cores=0.5, origin_mbps=8))
    title, done = watched(scheduler), 0
    for tick in range(1200):
        title.served(tick / 4, 0, 0, 0)
        if job := scheduler.next_job(tick / 4):
            scheduler.finished(tick / 4, job, cost)
            done += 1
    assert done == pytest.approx(310 * jobs_a_second, abs=2)  # 300 s, and 10 s saved up


def test_failures_back_off_and_move_on_to_other_segments(scheduler):
    title, tried = watched(scheduler), []
    for tick in range(400):
        title.served(tick / 4, 0, 0, 0)
        if job := scheduler.next_job(tick / 4):
            scheduler.finished(tick / 4, job, Cost(), failed=True)
            tried.append(job.segment)
    assert 3 < len(tried) == len(set(tried)) < 12


def test_a_title_is_warmed_whole_but_only_when_no_viewer_needs_anything():
    scheduler = Scheduler(MeasureSettings())
    warmed, watched = TitleCurves(FakeMedia(segment_count=3)), TitleCurves(FakeMedia(segment_count=3))
    scheduler.warm(warmed, backlog := Backlog(warmed))
    scheduler.add(watched)
    watched.served(0.0, 0, 0, 0)
    order = []
    while job := scheduler.next_job(0.0):
        order.append((job.title is warmed, job.segment))
        job.title.observe(job.segment, seen(effort=job.effort))
        scheduler.finished(0.0, job, Cost())
    assert order == [(False, 1), (False, 2)] * 3 + [(True, 0), (True, 1), (True, 2)]
    assert backlog.ended and backlog.measured == 3
