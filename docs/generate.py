"""A MkDocs hook: `<!-- generated: NAME -->` in a page becomes reference tables made from the code."""

import html
import importlib
import itertools
import json
import re
from typing import Any, Literal, get_args, get_origin

import typer.main
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from steadycast.cli.main import COMMANDS
from steadycast.server.process.changes import RELOADED
from steadycast.server.process.config import fields

_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def on_page_markdown(markdown: str, **_: object) -> str:
    parts = {"settings": settings, "commands": commands}
    return re.sub(r"<!-- generated: (\w+) -->", lambda found: parts[found[1]](), markdown)


def settings() -> str:
    sections = []
    for table, members in itertools.groupby(fields(), lambda one: one[0].rpartition(".")[0]):
        rows = [
            (f"`{key}`", _default(field), _range(field), "yes" * (key in RELOADED), _text(field.description))
            for key, field in members
        ]
        heading = f"## `[{table}]`" if table else "## General"
        sections += [heading, _table(("Setting", "Default", "Values", "Reloads", "Meaning"), rows)]
    return "\n\n".join(sections)


def commands() -> str:
    sections = []
    for name in COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command(name)(importlib.import_module(f"steadycast.cli.{name}").command)
        command = typer.main.get_command(app)
        rows = [_parameter(one) for one in command.params if not getattr(one, "hidden", False)]
        sections += [f"## {name}", _text(command.help), _table(("Argument", "Default", "Meaning"), rows)]
    return "\n\n".join(sections)


def _parameter(one: Any) -> tuple[str, str, str]:
    if one.param_type_name == "argument":
        return f"`{one.metavar or one.name.upper()}`", "", _text(one.help)
    value = "" if one.is_flag else f" {one.metavar or 'NAME'}"
    names = ", ".join(f"`{flag}{value}`" for flag in (*one.opts, *one.secondary_opts))
    default = "" if one.is_flag or one.default is None else f"`{one.default}`"
    return names, _text(one.show_default) if isinstance(one.show_default, str) else default, _text(one.help)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = to_jsonable_python(field.get_default(call_default_factory=True))
    return "" if value is None else f"`{json.dumps(value).removesuffix('.0')}`"


def _range(field: FieldInfo) -> str:
    if get_origin(field.annotation) is Literal:
        return ", ".join(f"`{choice}`" for choice in get_args(field.annotation))
    return ", ".join(
        f"{sign}&nbsp;{getattr(limit, name):g}"
        for name, sign in _BOUNDS.items()
        for limit in field.metadata
        if hasattr(limit, name)
    )


def _text(prose: str | None) -> str:
    pieces = " ".join((prose or "").split()).split("`")
    pieces[::2] = [re.sub(r"([|*])", r"\\\1", html.escape(one, quote=False)) for one in pieces[::2]]
    return "`".join(pieces)


def _table(heads: tuple[str, ...], rows: list[Any]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (heads, ["---"] * len(heads), *rows))
