"""What the controller remembers of viewers, groups and transfers."""

from steadycast.control.events import Decision, Mode
from steadycast.control.history import Moments, Score
from steadycast.control.parameters import UtilitySettings
from steadycast.control.playback import Playback
from steadycast.control.rates import LinkClock, RateEstimate, Sharing
from steadycast.quality.curves.curve import Curve, Curves

# Before a viewer has an m: as good as no weight, but the solver divides by it.
_FIRST_WEIGHT = 1e-4


class Market:
    """The viewers who pay one price: a group, or a single viewer of a group that is apart."""

    __slots__ = (
        "chosen",
        "debt",
        "due_s",
        "feasible",
        "fill",
        "price",
        "solved_s",
        "spare_s",
        "spent",
        "viewers",
        "wanted_share",
    )

    def __init__(self) -> None:
        self.viewers: dict[str, Viewer] = {}
        self.price = 0.0
        self.solved_s: float | None = None
        self.spare_s = 0.0  # about how long the link has had time to spare
        self.feasible = True
        self.wanted_share = 0.0  # of the link's time, for the mean viewer, at the last solve
        self.chosen = 0  # segments sent since then
        self.spent = 0.0  # the sum of their shares of the link's time
        self.debt = 0.0  # taken off the budget's logarithm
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
        "apart",
        "clients",
        "clock",
        "ease_sum_s",
        "link_use",
        "market",
        "name",
        "peak_bps",
        "sharing",
        "use_mark",
        "video_transfers",
        "viewers",
    )

    def __init__(self, now_s: float, name: str, apart: bool) -> None:
        self.name = name
        self.apart = apart  # each viewer is taken to have a link of its own
        self.sharing = Sharing()
        self.viewers: dict[str, Viewer] = {}
        self.clients: dict[str | None, Client] = {}
        self.clock = LinkClock(now_s)
        self.market = Market()
        self.peak_bps = 0.0  # a typical viewer's, for newcomers; 0 until one is measured
        self.video_transfers = 0
        self.ease_sum_s = 0.0  # sum of Transfer.ease_s over those
        self.link_use = 0.0
        self.use_mark = (now_s, 0.0)  # when link_use was last worked out, and clock.used_s then


class Viewer:
    """A handle for the controller's methods. Read it through `Controller.view`."""

    __slots__ = (
        "aim",
        "aim_weight",
        "allowed",
        "client",
        "curves",
        "decision",
        "duty",
        "gone",
        "group",
        "group_name",
        "held_s",
        "hopeless",
        "id",
        "last_sample",
        "load_bits",
        "load_bps",
        "load_since_s",
        "market",
        "mode",
        "moments",
        "open_transfers",
        "open_video",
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
        self.last_sample = (0.0, 0.0)  # how many shared the link, and the viewer's rate then
        self.aim, self.aim_weight = 0.0, _FIRST_WEIGHT  # m and (U^V)′(v), as of the last solve
        self.open_transfers = self.open_video = self.stalls_at_report = 0
        self.hopeless = False  # even its lowest rung would take most of the link
        self.gone = False


class Transfer:
    """One response body on its way. The marks say how much of it has gone into the rate estimate."""

    __slots__ = (
        "begun_s",
        "curve",
        "ease_s",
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
        self.ease_s = 0.0  # the viewer's place in the queue, as last seen
        self.open = True
