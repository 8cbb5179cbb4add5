"""The admin port says of viewers in two workers what it would say of them in one."""

import json
import pickle
from types import SimpleNamespace

import pytest

from steadycast.control import Mode
from steadycast.server.telemetry.admin import shapes
from steadycast.server.telemetry.admin.listing import Listing
from steadycast.server.telemetry.admin.overview import OwnOverview
from steadycast.server.telemetry.hops import Hop
from steadycast.server.telemetry.metrics.readings import Totals
from steadycast.server.workers.combined import Combined
from steadycast.server.workers.desk import Pulse, share_of
from tests.server.rig import rigged, settings_for
from tests.server.telemetry.admin.crowd import PATIENT, seat
from tests.server.workers.pair import paired


class Nearby:
    """A supervisor of workers in this process."""

    def __init__(self, desks):
        self.settings, self.retired = desks[0].settings, Totals.zero(desks[0].settings)
        self.workers = {at: SimpleNamespace(desk=desk) for at, desk in enumerate(desks)}

    async def ask_all(self, method, *arguments):
        answers = {at: await method(one.desk, *arguments) for at, one in self.workers.items()}
        return pickle.loads(pickle.dumps(answers))

    async def take_readings(self):
        for one in self.workers.values():
            one.readings = await one.desk.readings()


@pytest.fixture
async def both():
    async with rigged(control=PATIENT) as rig, paired(control=PATIENT) as pair:
        for number in range(14):
            qualities = (20 + 10 * (number % 7), 30 + 10 * (number % 5), 90)
            mode = Mode.OBSERVED if number % 4 == 0 else Mode.STEERED
            for proxy in (rig.proxy, pair.workers[number % 3 == 0].proxy):
                seat(proxy, f"v{number}", qualities=qualities, mode=mode, paused=number == 5)
        yield OwnOverview(rig.proxy, rig.server.metrics), Combined(Nearby([one.desk for one in pair.workers]))


async def test_counts_and_means_are_those_of_one_process(both):
    told = []
    for overview in both:
        census, totals = await overview.census(), (await overview.readings()).totals
        policies = [shapes.policy_json(census.policies[name], one) for name, one in totals.by_policy.items()]
        counts = [one.pop("totals")["segments"] for one in policies]
        worst = [viewer.id for viewer in (await overview.worst_viewers(["default"]))["default"]]
        told.append(
            (
                [*policies, census.groups["default"].crowd._asdict()],
                [counts, worst, census.sizes, census.bases],
            )
        )
    (means, exact), (joint_means, joint_exact) = told
    assert joint_exact == exact
    assert joint_means == [pytest.approx(one, rel=1e-3) for one in means]


@pytest.mark.parametrize(
    "query", [{"sort": "qoe"}, {"sort": "-qoe", "offset": "4", "limit": "5"}, {"search": "v1"}]
)
async def test_pages_of_viewers_are_those_of_one_process(both, query):
    pages = [await overview.viewers(Listing.read(query, ["qoe"]), "default") for overview in both]
    own, joint = ([total, *(json.loads(row)["id"] for row in rows)] for total, rows in pages)
    assert joint == own
    assert len(own) > 5


@pytest.mark.parametrize(
    ("other", "found"),
    [
        (Pulse(60, "10.0.0.1", None, None), True),
        (Pulse(60, None, None, None), False),
        (Pulse(0, None, None, None), True),
    ],
)
def test_a_hop_counts_only_if_nearly_all_the_servers_viewers_come_through_it(other, found):
    pulses = Pulse(60, "10.0.0.1", Hop("10.0.0.1", forwards=False), None), other
    supervisor = SimpleNamespace(workers={at: SimpleNamespace(pulse=one) for at, one in enumerate(pulses)})
    assert bool(Combined(supervisor).hop) == found


def test_the_cache_and_the_origins_connections_are_shared_out():
    share = share_of(
        settings_for("http://127.0.0.1:1", cache={"size_mb": 90}, limits={"origin_connections": 10}), 3
    )
    assert (share.cache.size_mb, share.limits.origin_connections) == (30, 3)
