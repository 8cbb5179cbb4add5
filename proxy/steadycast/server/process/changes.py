"""Which settings can change while the proxy runs, and what a new set of them comes to."""

from operator import attrgetter
from typing import NamedTuple

from steadycast.server.process.config import fields
from steadycast.server.settings import Settings

# A setting that is not named here needs a restart, which is the safe side for a new one.
RELOADED = {
    *("admin_token", "public_url", "fallback_url", "trusted_proxies", "cors_origins"),
    *("log_level", "decision_log", "export_traces"),
    *("access_log.path", "access_log.format", "access_log.tokens"),
    *("control.fairness", "control.weight", "control.beta", "control.delta", "control.alpha"),
    *("control.r_min", "control.reserved_share", "control.max_hold_s", "control.initial_bps"),
    *("control.streams_per_client", "groups.observe", "groups.observe_share"),
    *("steer.default", "steer.rules", "steer.ladder", "steer.single_for", "steer.save_data_height"),
    *("steer.allow_query", "steer.ask_for_cmcd", "credentials.for_measuring"),
    *("cache.size_mb", "cache.max_object_mb", "cache.default_ttl_s"),
    *("limits.viewers", "limits.titles", "limits.origin_timeout_s", "limits.send_timeout_s"),
    *("limits.drain_s", "tls.certificate", "tls.key"),
}


class Changes(NamedTuple):
    settings: Settings  # to put in force
    changed: tuple[str, ...]
    need_restart: tuple[str, ...]  # these keep their old values


def compare(old: Settings, new: Settings) -> Changes:
    differing = [key for key, _ in fields() if attrgetter(key)(old) != attrgetter(key)(new)]
    turns_tls = bool(old.tls.certificate) != bool(new.tls.certificate)  # a port cannot change its protocol
    changed = [key for key in differing if key in RELOADED and not (turns_tls and key.startswith("tls."))]
    settings = old
    for key in changed:
        table, _, name = key.rpartition(".")
        update = {name: attrgetter(key)(new)}
        if table:
            update = {table: getattr(settings, table).model_copy(update=update)}
        settings = settings.model_copy(update=update)
    return Changes(settings, tuple(changed), tuple(key for key in differing if key not in changed))
