"""One census from each worker's.

A group that decides anything is in one worker. But those who are alone are listed under one name in all.
"""

from collections import Counter
from collections.abc import Sequence
from functools import reduce

from steadycast.control import Basis
from steadycast.server.telemetry.metrics.census import Census, GroupCensus, Groups, PolicyCensus, Sums
from steadycast.server.telemetry.metrics.counts import OBSERVE
from steadycast.server.telemetry.metrics.readings import added


def joint_census(parts: Sequence[Census], policy: str) -> Census:
    policies = {
        name: reduce(added, (one.policies[name] for one in parts), PolicyCensus())
        for name in (policy, OBSERVE)
    }
    groups, holders = Groups(), Counter(name for one in parts for name in one.sizes)
    for part in parts:
        groups.extend(part.groups)
    for name in [name for name, count in holders.items() if count > 1]:
        pieces = [one.groups[name] for one in parts if name in one.sizes]
        groups.add(whole := _joined(pieces))
        for sign, group in [(1, whole), *((-1, one) for one in pieces)]:
            policies[group.policy].groups += sign
            policies[group.policy].overloaded_groups += sign * group.overloaded
            policies[group.policy].fairness_sum += sign * group.crowd.watching * group.crowd.fairness
    return Census(
        policies,
        groups,
        reduce(added, (dict(one.sizes) for one in parts), {}),
        {basis: sum(one.bases[basis] for one in parts) for basis in Basis},
        sum(one.found_groups for one in parts),
    )


def _joined(pieces: Sequence[GroupCensus]) -> GroupCensus:
    sums = Sums.of(one.crowd for one in pieces)

    def mean(figure: str) -> float:
        return float(sum(getattr(one, figure) * one.crowd.viewers for one in pieces) / (sums.viewers or 1))

    return min(pieces, key=lambda one: one.policy == OBSERVE)._replace(
        crowd=sums.crowd(sums.watching * sums.jain_index()),
        price=mean("price"),
        overloaded=any(one.overloaded for one in pieces),
        link_use=max(one.link_use for one in pieces),
        peak_bps=mean("peak_bps"),
    )
