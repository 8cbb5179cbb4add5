"""Carries what a player put in one rung's URL, such as a renewed token, over to another rung's."""


def with_players_query(url: str, shown_url: str, asked_url: str) -> str:
    """Another rung's URL, with what the player added to the shown rung's query, or renewed in it."""
    path, _, query = url.partition("?")
    shown, asked = shown_url.partition("?")[2], asked_url.partition("?")[2]
    if query == shown:
        return f"{path}?{asked}" if asked else path
    known = {parameter.partition("=")[0] for parameter in shown.split("&")}
    added = [parameter for parameter in asked.split("&") if parameter.partition("=")[0] not in known]
    query = "&".join(filter(None, [query, *added]))
    return f"{path}?{query}" if query else path
