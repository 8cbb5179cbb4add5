"""Carries what a player put in one rung's URL, such as a renewed token, over to another rung's."""

from urllib.parse import unquote


def with_players_tokens(url: str, shown_url: str, asked_url: str) -> str | None:
    """Another rung's URL, changed as the player changed the shown rung's.

    None if the player changed a part that differs between the two rungs: the origin would then never see
    what the player sent, and a forged token would pass for the one in the MPD.
    """
    if asked_url == shown_url:
        return url
    paths, _, queries = zip(*(one.partition("?") for one in (url, shown_url, asked_url)), strict=True)
    path, query = _path(*paths), _query(*queries)
    return None if path is None or query is None else f"{path}?{query}" if query else path


def with_query(url: str, query: str, replacing: bool = True) -> str:
    """With more parameters. Of two with one name, the new one stays only if `replacing`."""
    if not query:
        return url
    path, _, own = url.partition("?")
    old, new = _parameters(own), _parameters(query)
    return f"{path}?{_joined(old | new if replacing else old | new | old)}"


def _path(other: str, shown: str, asked: str) -> str | None:
    if unquote(asked) == unquote(shown):
        return other
    others, showns, askeds = other.split("/"), shown.split("/"), asked.split("/")
    if len(showns) != len(askeds):
        return None
    for at, (was, now) in enumerate(zip(showns, askeds, strict=True)):
        if unquote(was) != unquote(now):
            if others[at : at + 1] != [was]:
                return None
            others[at] = now
    return "/".join(others)


def _query(other: str, shown: str, asked: str) -> str | None:
    if other == shown:
        return asked
    others, showns, askeds = map(_parameters, (other, shown, asked))
    for name in showns | askeds:
        was, now = showns.get(name, ""), askeds.get(name, "")
        if unquote(was) != unquote(now):
            if others.get(name, "") != was:
                return None
            others[name] = now
    return _joined(others)


def _parameters(query: str) -> dict[str, str]:
    """By name, as they were written."""
    found: dict[str, str] = {}
    for parameter in filter(None, query.split("&")):
        name = parameter.partition("=")[0]
        found[name] = f"{found[name]}&{parameter}" if name in found else parameter
    return found


def _joined(parameters: dict[str, str]) -> str:
    return "&".join(filter(None, parameters.values()))
