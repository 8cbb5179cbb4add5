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
        "alone",
        "apart",
        "clients",
        "clock",
        "ease_sum_s",
        "found",
        "link_use",
        "market",
        "moved_in",
        "name",
        "peak_bps",
        "queue_s",
        "rate",
        "sharing",
        "unsettled",
        "use_mark",
        "usual_queue_s",
        "video_transfers",
        "viewers",
    )

    def __init__(self, now_s: float, name: str, alone: bool = False, found: bool = False) -> None:
        self.name = name
        self.alone = alone  # it is only a list of viewers who are not known to share anything
        self.apart = alone  # each viewer is taken to have a link of its own
        self.found = found  # the controller made it, of viewers whose round trips agree
        # Viewers who share a queue share its rate. What TCP gives each of them is luck and round trips.
        self.rate = RateEstimate(now_s, 1.0) if found else None
        self.queue_s = self.usual_queue_s = 0.0  # in a found group: the delay just now, and its mean
        self.moved_in = 0  # viewers, since peak rates were last worked out for all
        self.unsettled = False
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

    def add(self, transfer: "Transfer") -> None:
        """Advance the clock first."""
        self.clock.active += 1
        if transfer.curve is not None:
            self.video_transfers += 1
            self.ease_sum_s += transfer.ease_s

    def remove(self, transfer: "Transfer") -> None:
        self.clock.active -= 1
        if transfer.curve is not None:
            self.video_transfers -= 1
            self.ease_sum_s = self.ease_sum_s - transfer.ease_s if self.video_transfers else 0.0


class Viewer:
    """A handle for the controller's methods. Read it through `Controller.view`."""

    __slots__ = (
        "agreement",
        "aim",
        "aim_weight",
        "allowed",
        "client",
        "confirmed_s",
        "curves",
        "decision",
        "delay_row",
        "duty",
        "gone",
        "group",
        "group_name",
        "held_s",
        "home",
        "hopeless",
        "id",
        "last_allowed",
        "last_sample",
        "least_rtt_s",
        "load_bits",
        "load_bps",
        "load_since_s",
        "lower_requests",
        "market",
        "mode",
        "moments",
        "network",
        "open_video",
        "playback",
        "rate",
        "regret",
        "reported_bps",
        "score",
        "seen_s",
        "segment",
        "stalls_at_report",
        "suspect",
        "transfers",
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
        self.group_name = self.home = group.name
        self.delay_row = self.network = -1  # both are set when its round trip is first heard
        self.agreement: float | None = None  # of its round trip with its found group's
        self.least_rtt_s = 0.0  # with an empty queue
        self.suspect = ""  # the stranger who agreed best at the last comparison
        self.confirmed_s = now_s  # when that was last high enough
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
        self.allowed: tuple[int, ...] | None = None  # the rungs to plan with
        self.last_allowed: tuple[int, ...] | None = None  # with the last request
        self.lower_requests = 0  # in a row, with a ceiling below those
        self.decision: Decision | None = None
        self.held_s = 0.0  # how long the open request has been told to wait
        self.seen_s = self.load_since_s = now_s
        self.load_bits = self.load_bps = 0.0  # traffic that the controller does not choose
        self.reported_bps = 0.0
        self.regret = 0.0  # what keeping to its present rung has cost, in points
        self.duty = 1.0
        self.last_sample = (0.0, 0.0)  # how many shared the link, and the viewer's rate then
        self.aim, self.aim_weight = 0.0, _FIRST_WEIGHT  # m and (U^V)′(v), as of the last solve
        self.transfers: list[Transfer] = []  # the open ones
        self.open_video = self.stalls_at_report = 0
        self.hopeless = False  # even its lowest rung would take most of the link
        self.gone = False

    @property
    def between_segments(self) -> bool:
        """Whether the video that it has asked for has arrived."""
        playback = self.playback
        return not (self.open_video or playback.waiting) and (
            playback.front < 0 or bool(playback.credited & 1)
        )

    def link_rate(self) -> RateEstimate:
        """The estimate that says how much link time the viewer's bits take."""
        group = self.group
        return group.rate if group.rate and group.rate.measured and not group.apart else self.rate


class Transfer:
    """One response body on its way. The marks say how much of it has gone into the rate estimate."""

    __slots__ = (
        "begun_s",
        "curve",
        "ease_s",
        "is_part",
        "mark_busy_s",
        "mark_bytes",
        "mark_s",
        "mark_share_s",
        "open",
        "rtt_at_s",
        "rtt_s",
        "rung",
        "segment",
        "size_bytes",
        "slowed_to_bps",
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
        self.is_part = False  # it stands for its segment, but is only the start of it
        self.slowed_to_bps = 0.0  # if the proxy broke it off as too slow, the pace of its last second or so
        self.ease_s = 0.0  # the viewer's place in the queue, as last seen
        self.rtt_s = self.rtt_at_s = 0.0  # the last round trip that was heard, and when
        self.open = True
