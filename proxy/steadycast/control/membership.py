"""Which group each viewer is in, and moving one, with its open transfers and estimates, to another."""

from steadycast.control.rates import Sharing
from steadycast.control.schedule import Schedule
from steadycast.control.state import Client, Group, Viewer

# When this share of a found group is new, the peak rates of the rest are worked out anew too: they had taken
# the newcomers' traffic for a slower link.
_UNSETTLING_SHARE = 0.1


class Membership:
    def __init__(self, schedule: Schedule, alone: bool) -> None:
        """With `alone`, a group that viewers are given by name is only a home: each has its own price."""
        self.groups: dict[str, Group] = {}
        self._schedule = schedule
        self._alone = alone

    def home(self, now_s: float, name: str) -> Group:
        group = self.groups.get(name)
        if group is None:
            group = self.groups[name] = Group(now_s, name, alone=self._alone)
        return group

    def found_group(self, now_s: float, name: str) -> Group:
        while name in self.groups:
            name += "+"
        group = self.groups[name] = Group(now_s, name, found=True)
        return group

    def seat(self, now_s: float, viewer: Viewer) -> None:
        """The viewer watches video, and so needs a price."""
        viewer.client = viewer.group.clients.setdefault(viewer.client.key, viewer.client)
        viewer.client.streams += 1
        self._schedule.seat(now_s, viewer)

    def remove(self, viewer: Viewer) -> bool:
        """Returns whether it had been seated."""
        group, client = viewer.group, viewer.client
        del group.viewers[viewer.id]
        if not group.viewers:
            del self.groups[group.name]
        if not viewer.market.viewers.pop(viewer.id, None):
            return False
        client.streams -= 1
        if not client.streams:
            del group.clients[client.key]
        return True

    def send_home(self, now_s: float, viewer: Viewer) -> None:
        self.move(now_s, viewer, self.home(now_s, viewer.home))

    def move(self, now_s: float, viewer: Viewer, group: Group) -> None:
        old, market = viewer.group, viewer.market
        seated = self.remove(viewer)
        old.clock.advance(now_s)
        share_s = group.clock.advance(now_s)
        for transfer in viewer.transfers:
            old.remove(transfer)
            group.add(transfer)
            transfer.mark_share_s = share_s - (now_s - transfer.mark_s) / group.clock.active
        viewer.group, viewer.group_name, viewer.client = group, group.name, Client(viewer.client.key)
        viewer.hopeless, viewer.last_sample = False, (0.0, 0.0)
        group.viewers[viewer.id] = viewer
        viewer.rate.rescale(1.0 if group.apart else max(group.clock.active, 1))
        group.moved_in += 1
        group.unsettled = group.moved_in > _UNSETTLING_SHARE * len(group.viewers)
        if seated:
            self.seat(now_s, viewer)
            if viewer.market.solved_s is None:  # until its first solve, which is due at once
                viewer.market.price = market.price / (len(market.viewers) + 1)
                viewer.market.fill = market.fill

    def settle(self, now_s: float, group: Group, sharers: float) -> None:
        """`sharers` is how many of the group's transfers have lately been under way at once."""
        group.moved_in, group.unsettled = 0, False
        group.sharing = Sharing()  # it had the rest of the link for competitors
        if group.apart:
            self._schedule.regroup(now_s, group)
        for viewer in group.viewers.values():
            viewer.rate.rescale(sharers)
            viewer.last_sample = (0.0, 0.0)
        if group.rate:
            group.rate.rescale(sharers)
        self._schedule.request(now_s, group.market, group)
