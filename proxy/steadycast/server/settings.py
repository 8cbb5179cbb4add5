"""Every setting of `steadycast serve`. `config` reads them from flags, the environment and a file."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    SecretStr,
    model_validator,
)

from steadycast.address import Address
from steadycast.control import ControlSettings, Prefixes
from steadycast.formats.showing import Offer
from steadycast.formats.treatment import Treatment
from steadycast.formats.urls import sendable
from steadycast.quality.background.measure_settings import MeasureSettings

FORMAT_VERSION = 1
MOST_WORKERS = 64


def _check_endpoint(text: str) -> str:
    return str(Address.parse(text))


def _check_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("must be an http:// or https:// URL, such as https://cdn.example.com/video")
    if re.search(r"[?#\s]", text) or "@" in parts.netloc:
        raise ValueError("must have no query, fragment, spaces or password")
    if parts.path.lower().endswith((".mpd", ".m3u8")):
        raise ValueError("must be a server or a folder; players add the manifest's path to the proxy's URL")
    return sendable(text).rstrip("/")


def _check_pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"is not a regular expression: {error}") from None
    return text


def _check_workers(value: object) -> object:
    if value == "auto":
        return value
    if not re.fullmatch("[0-9]{1,9}", str(value)) or not 1 <= int(str(value)) <= MOST_WORKERS:
        raise ValueError(f"must be auto, or a whole number from 1 to {MOST_WORKERS}")
    return int(str(value))


def check_header(line: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+:[ -~\t]*", line.get_secret_value(), re.ASCII):
        raise ValueError("must be a header on one line of ASCII, such as 'Authorization: Bearer abc'")
    return line


ListenAddress = Annotated[str, AfterValidator(_check_endpoint)]
BaseUrl = Annotated[str, AfterValidator(_check_url)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class GroupSettings(_Table):
    by: Literal["auto", "one", "address", "url"] = Field(
        default="auto",
        description="Who shares a link: those found to (auto), everyone (one), each address prefix "
        "(address), or each `?group=` of the MPD's URL (url).",
    )
    ipv4_prefix: int = Field(
        default=24,
        ge=0,
        le=32,
        description="IPv4 prefix that makes a group, or under auto makes one likelier.",
    )
    ipv6_prefix: int = Field(default=56, ge=0, le=128, description="The same for IPv6.")
    observe: tuple[str, ...] = Field(
        default=(), description="Groups whose players choose for themselves and are only scored."
    )
    observe_share: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="Share of all groups to observe, picked by a hash of the name. "
        "Under auto, of address prefixes.",
    )

    @property
    def prefixes(self) -> Prefixes:
        return Prefixes(self.ipv4_prefix, self.ipv6_prefix)

    @property
    def finding(self) -> Prefixes | None:
        """What the controller needs in order to find groups, if it is to."""
        return self.prefixes if self.by == "auto" else None


class SteerRule(_Table):
    user_agent: Annotated[str, AfterValidator(_check_pattern)]
    treatment: Treatment


class SteerSettings(_Table):
    default: Treatment = Field(
        default=Treatment.SWITCH, description="The strongest treatment to use: switch, hint, observe or pass."
    )
    rules: tuple[SteerRule, ...] = Field(
        # VLC loses about a second of picture at each change of resolution inside one Representation.
        default=(SteerRule(user_agent="VLC/", treatment=Treatment.HINT),),
        description="`{user_agent, treatment}` tables. The first whose regular expression is found wins. "
        "Apple's own players get at most hint, unless a rule matches them.",
    )
    encrypted: Literal["switch", "hint"] = Field(
        default="switch", description="The strongest treatment for encrypted video."
    )
    ladder: Offer = Field(
        default=Offer.FLAT,
        description="How a switched set is shown: every rung at the lowest's bandwidth (flat), "
        "every rung at its own (declared), or the top rung alone (single).",
    )
    single_for: Annotated[str, AfterValidator(_check_pattern)] = Field(
        default="Lavf/|mpv|GStreamer",
        description="User agents that are shown the top rung alone, since they would open every rung.",
    )
    save_data_height: int = Field(
        default=480,
        ge=0,
        description="The tallest rung for a player that sends `Save-Data: on`. 0 ignores it.",
    )
    allow_query: bool = Field(default=True, description="Let `?steer=` on the MPD's URL pick the treatment.")
    ask_for_cmcd: bool | None = Field(
        default=None,
        description="Ask players, in the MPD, to send CMCD. Default: only where a hop hides their links.",
    )
    link_estimate: Literal["kernel", "portable", "reported"] = Field(
        default="kernel",
        description="Throughput from TCP counters (Linux; elsewhere it is portable), from timed writes, "
        "or from CMCD alone (behind a CDN).",
    )


class TitleSettings(_Table):
    ignore: tuple[Annotated[str, AfterValidator(_check_pattern)], ...] = Field(
        default=(),
        description="Regular expressions for the parts of a URL's path or query that are tokens, "
        "and so do not tell titles apart, such as `^/t/[^/]+`.",
    )


class CredentialSettings(_Table):
    harmless_headers: tuple[str, ...] = Field(
        default=(), description="More request headers that grant nothing at the origin. `*` matches any text."
    )
    harmless_cookies: tuple[str, ...] = Field(
        default=(), description="More cookies that grant nothing at the origin. `*` matches any text."
    )
    for_measuring: tuple[Annotated[SecretStr, AfterValidator(check_header)], ...] = Field(
        default=(), description="Headers, each `Name: value`, that background measuring sends to `origin`."
    )


class CacheSettings(_Table):
    size_mb: float = Field(
        default=512, ge=0, description="Memory for origin responses, in MB. 0 turns it off."
    )
    max_object_mb: float = Field(default=32, gt=0, description="A larger response is streamed and not kept.")
    default_ttl_s: float = Field(
        default=120, ge=0, description="How long media stays fresh when the origin does not say."
    )


class LimitSettings(_Table):
    viewers: int = Field(default=20_000, ge=1, description="Viewers steered at once. More play unsteered.")
    titles: int = Field(default=2_000, ge=1, description="Video ladders being watched. More play unsteered.")
    origin_connections: int = Field(default=4_096, ge=1, description="Open connections to origins.")
    origin_timeout_s: float = Field(
        default=8, gt=0, description="Longest silence from an origin. Shaka Player gives up after 10 s."
    )
    send_timeout_s: float = Field(default=60, gt=0, description="Longest that a player may read nothing.")
    drain_s: float = Field(default=10, ge=0, description="How long responses may finish after SIGTERM.")


class AccessLogSettings(_Table):
    path: Path | None = Field(
        default=None, description="File to append a line to for every request, or `-` for standard output."
    )
    format: Literal["combined", "json"] = Field(
        default="combined", description="Apache's combined format with four more fields, or JSON."
    )
    tokens: bool = Field(
        default=False, description="Log URLs and the Referer whole, with any tokens that they hold."
    )


class TlsSettings(_Table):
    certificate: Path | None = Field(default=None, description="PEM chain with which to serve players HTTPS.")
    key: Path | None = Field(default=None, description="Its private key, unless that is in the same file.")
    origin_ca: Path | None = Field(default=None, description="PEM authorities to trust for origins, as well.")

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key and not self.certificate:
            raise ValueError("key is set, but certificate is not")
        return self


class Settings(_Table):
    version: Literal[1] = Field(default=1, description="The version of the file's format.")
    origin: BaseUrl = Field(description="The content server. `/a/b.mpd` on the proxy is `ORIGIN/a/b.mpd`.")
    extra_origins: tuple[BaseUrl, ...] = Field(
        default=(), description="Other servers or folders that MPDs and redirects may send the proxy to."
    )
    listen: ListenAddress = Field(default="127.0.0.1:8080", description="Where players connect.")
    admin: ListenAddress = Field(
        default="127.0.0.1:9464", description="Where metrics and the status page are."
    )
    admin_token: str | None = Field(
        default=None, min_length=8, repr=False, description="Required on the admin port, but for /healthz."
    )
    workers: Annotated[int | Literal["auto"], BeforeValidator(_check_workers)] = Field(
        default=1,
        description="Processes that serve players, or `auto` for one a core. More than 1 needs Linux.",
    )
    public_url: BaseUrl | None = Field(
        default=None, description="This instance's URL in rewritten MPDs. Default: from the Host header."
    )
    fallback_url: BaseUrl | None = Field(
        default=None, description="A second BaseURL, such as a balancer, for when this instance is gone."
    )
    trusted_proxies: tuple[IPvAnyNetwork, ...] = Field(
        default=(), description="Networks whose X-Forwarded-For is believed."
    )
    cors_origins: tuple[str, ...] = Field(
        default=("*",), description="Web origins that may play. Those named outright may also send cookies."
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least important messages to log."
    )
    decision_log: Path | None = Field(default=None, description="File to append every decision to, as JSON.")
    export_traces: Path | None = Field(
        default=None, description="Folder in which to write each group's throughput, as a trace for `replay`."
    )
    access_log: AccessLogSettings = Field(default_factory=AccessLogSettings)
    control: ControlSettings = Field(default_factory=ControlSettings)
    groups: GroupSettings = Field(default_factory=GroupSettings)
    steer: SteerSettings = Field(default_factory=SteerSettings)
    measure: MeasureSettings = Field(default_factory=MeasureSettings)
    titles: TitleSettings = Field(default_factory=TitleSettings)
    credentials: CredentialSettings = Field(default_factory=CredentialSettings)
    cache: CacheSettings = Field(default_factory=CacheSettings)
    limits: LimitSettings = Field(default_factory=LimitSettings)
    tls: TlsSettings = Field(default_factory=TlsSettings)

    @property
    def asks_for_cmcd(self) -> bool:
        """Only where it is needed: dash.js 5.2 and 5.3 cannot abort a download while they send CMCD."""
        if self.steer.ask_for_cmcd is not None:
            return self.steer.ask_for_cmcd
        # With a fallback, the trusted hop is a balancer, and segments go round it.
        return self.steer.link_estimate == "reported" or bool(self.trusted_proxies and not self.fallback_url)
