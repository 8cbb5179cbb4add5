"""What the controller remembers of viewers, groups and transfers."""

from steadycast.control.events import Decision, Mode
from steadycast.control.history import Moments, Score
from steadycast.control.link import LinkClock, RateEstimate
from steadycast.control.playback import Playback
from steadycast.control.settings import UtilitySettings
from steadycast.quality.curve import Curve, Curves


class Market:
    """The viewers who pay one price: a group, or under `avr-solo` a single viewer."""

    __slots__ = ("due_s", "feasible", "fill", "price", "solved", "viewers")

    def __init__(self) -> None:
        self.viewers: dict[str, Viewer] = {}
        self.price = 0.0
        self.solved = False
        self.feasible = True
        self.fill = 0.0  # the viewers' mean buffer, as a share of their ceilings
        self.due_s: float | None = None  # None while it is not in the schedule


class Client:
    """The streams that one address has open in one group."""

    __slots__ = ("key", "markup", "streams")

    def __init__(self, key: str | None) -> None:
        self.key = key
        self.streams = 0
        self.markup = 1.0  # multiplies the price


class Group:
    __slots__ = (
        "clients",
        "clock",
        "full_at_sum_s",
        "link_use",
        "market",
        "name",
        "peak_bps",
        "use_mark",
        "video_transfers",
        "viewers",
    )

    def __init__(self, now_s: float, name: str) -> None:
        self.name = name
        self.viewers: dict[str, Viewer] = {}
        self.clients: dict[str | None, Client] = {}
        self.clock = LinkClock(now_s)
        self.market = Market()
        self.peak_bps = 0.0  # a typical viewer's, for newcomers; 0 until one is measured
        self.video_transfers = 0
        self.full_at_sum_s = 0.0  # sum of Transfer.full_at_s over those
        self.link_use = 0.0
        self.use_mark = (now_s, 0.0)  # when link_use was last worked out, and clock.used_s then


class Viewer:
    """A handle for the controller's methods. Read it through `Controller.view`."""

    __slots__ = (
        "allowed",
        "client",
        "curves",
        "decision",
        "duty",
        "gone",
        "group",
        "group_name",
        "held_s",
        "id",
        "load_bits",
        "load_bps",
        "load_since_s",
        "market",
        "mode",
        "moments",
        "open_transfers",
        "playback",
        "rate",
        "reported_bps",
        "score",
        "seen_s",
        "segment",
        "stalls_at_report",
        "utility",
    )

    def __init__(
        self,
        now_s: float,
        viewer_id: str,
        group: Group,
        client: Client,
        mode: Mode,
        utility: UtilitySettings,
        rate: RateEstimate,
    ) -> None:
        self.id = viewer_id
        self.group = group
        self.group_name = group.name
        self.market = group.market
        self.client = client
        self.mode = mode
        self.utility = utility
        self.rate = rate
        self.playback = Playback(now_s)
        self.moments = Moments()
        self.score = Score()
        self.curves: Curves | None = None  # None until its first video segment
        self.segment = -1
        self.allowed: tuple[int, ...] | None = None
        self.decision: Decision | None = None
        self.held_s = 0.0  # how long the open request has been told to wait
        self.seen_s = self.load_since_s = now_s
        self.load_bits = self.load_bps = 0.0  # traffic that the controller does not choose
        self.reported_bps = 0.0
        self.duty = 1.0
        self.open_transfers = self.stalls_at_report = 0
        self.gone = False


class Transfer:
    """One response body on its way. The marks say how much of it has gone into the rate estimate."""

    __slots__ = (
        "begun_s",
        "curve",
        "full_at_s",
        "mark_busy_s",
        "mark_bytes",
        "mark_s",
        "mark_share_s",
        "open",
        "rung",
        "segment",
        "size_bytes",
        "viewer",
    )

    def __init__(self, now_s: float, viewer: Viewer, size_bytes: float, share_s: float) -> None:
        self.viewer = viewer
        self.size_bytes = size_bytes
        self.begun_s = self.mark_s = now_s
        self.mark_share_s = share_s
        self.mark_bytes = self.mark_busy_s = 0.0
        self.curve: Curve | None = None
        self.segment = self.rung = -1
        self.full_at_s = 0.0  # when the viewer's buffer was last full, had it only drained since
        self.open = True
