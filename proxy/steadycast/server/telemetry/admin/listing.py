"""Searching, sorting and paging, which every list in the API takes in the same way."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Self, TypeVar

from aiohttp import web

from steadycast.server.telemetry.metrics.turns import Turns

DEFAULT_LIMIT = 100
MAX_LIMIT = 1000
_PARAMETERS = ("limit", "offset", "search")

_Item = TypeVar("_Item")
_Handle = TypeVar("_Handle")


def refusal(kind: type[web.HTTPError], message: str) -> web.HTTPError:
    return kind(text=json.dumps({"error": message}), content_type="application/json")


@dataclass(frozen=True)
class Listing:
    limit: int
    offset: int
    search: str  # case-folded
    sort: str  # empty for the order of arrival
    descending: bool

    @classmethod
    def read(cls, query: Mapping[str, str], sorts: Collection[str], also: Collection[str] = ()) -> Self:
        known = sorted([*_PARAMETERS, *(["sort"] if sorts else []), *also])
        if unknown := [name for name in query if name not in known]:
            raise refusal(web.HTTPBadRequest, f"{unknown[0]!r} is not one of {', '.join(known)}")
        sort = query.get("sort", "")
        if sort and sort.removeprefix("-") not in sorts:
            message = f"sort must be one of {', '.join(sorts)}, with a - before it for largest first"
            raise refusal(web.HTTPBadRequest, message)
        return cls(
            _whole(query, "limit", DEFAULT_LIMIT, MAX_LIMIT),
            _whole(query, "offset", 0, 10**9),
            query.get("search", "").casefold(),
            sort.removeprefix("-"),
            sort.startswith("-"),
        )

    async def select(
        self,
        turns: Turns,
        items: Iterable[_Item],
        text: Callable[[_Item], str],
        figure: Callable[[_Item, str], float | None],
        handle: Callable[[_Item], _Handle],
    ) -> tuple[int, list[tuple[float, _Handle]]]:
        """How many items match, and keys and handles for those on the page. Any without the figure are last.

        Only handles are kept on the way: thousands of live objects would set off the garbage collector.
        """
        handles, keys, sign = [], [], -1 if self.descending else 1
        async for item in turns.over(items):
            if not self.search or self.search in text(item).casefold():
                handles.append(handle(item))
                value = figure(item, self.sort) if self.sort else None
                keys.append(float("inf") if value is None else float(sign * value))
        order = sorted(range(len(keys)), key=keys.__getitem__)
        return len(order), [(keys[at], handles[at]) for at in order[self.offset : self.offset + self.limit]]


def _whole(query: Mapping[str, str], name: str, default: int, most: int) -> int:
    text = query.get(name, str(default))
    if not re.fullmatch("[0-9]{1,10}", text) or int(text) > most:
        raise refusal(web.HTTPBadRequest, f"{name} must be a whole number from 0 to {most}")
    return int(text)
