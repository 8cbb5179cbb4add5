"""Gathers settings from a TOML file, then the environment, then flags. Later ones win."""

import codecs
import contextlib
import difflib
import json
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from steadycast.errors import SteadycastError
from steadycast.server.settings import FORMAT_VERSION, Settings

# Lists whose items hold commas and brackets of their own: text that is not a list of strings is one item.
_VERBATIM = ("titles.ignore", "credentials.for_measuring")
_SECRETS = ("admin_token", "credentials")


class Given(NamedTuple):
    value: object
    where: str  # such as a file's name or a flag, for error messages


def fields(model: type[BaseModel] = Settings, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every setting, by its dotted key."""
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from fields(field.annotation, f"{name}.")
        else:
            yield prefix + name, field


def variable_of(key: str) -> str:
    return "STEADYCAST_" + key.replace(".", "_").upper()


def example_file() -> str:
    """Every setting with its meaning and its default, commented out."""
    lines, table = [f"version = {FORMAT_VERSION}"], ""
    for key, field in fields():
        its_table, _, name = key.rpartition(".")
        if its_table != table:
            lines += ["", f"[{(table := its_table)}]"]
        if key != "version":
            unset = field.is_required() or field.default is None
            lines += ["", f"# {field.description}", f"# {name} = {'...' if unset else _toml(field.default)}"]
    return "\n".join(lines) + "\n"


def _toml(value: object) -> str:
    if isinstance(value, BaseModel):
        return "{ " + ", ".join(f"{name} = {_toml(one)}" for name, one in value) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, tuple) else json.dumps(value)


def load_settings(file: Path | None, environment: Mapping[str, str], flags: Mapping[str, Given]) -> Settings:
    """Raises SteadycastError with one line for each bad key."""
    known = dict(fields())
    given = _read_file(file) if file else {}
    texts = {
        key: Given(environment[name], name) for key in known if environment.get(name := variable_of(key))
    }
    for key, (value, where) in {**texts, **flags}.items():
        is_list = key in known and get_origin(known[key].annotation) is tuple and key not in _VERBATIM
        given[key] = Given(
            _read_list(value, key, where) if is_list and isinstance(value, str) else value, where
        )
    for key in _VERBATIM:
        if key in given and isinstance(text := given[key].value, str):
            given[key] = given[key]._replace(value=_read_verbatim(text))
    if unknown := [key for key in given if key not in known]:
        raise SteadycastError("\n".join(_unknown(key, given[key].where, list(known)) for key in unknown))
    nested: dict[str, Any] = {}
    for key, (value, _) in given.items():
        table, _, name = key.rpartition(".")
        (nested.setdefault(table, {}) if table else nested)[name] = value
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        raise SteadycastError("\n".join(_explain(detail, given) for detail in error.errors())) from None


def _read_file(file: Path) -> dict[str, Given]:
    try:
        data = file.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        document = tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise SteadycastError(f"{file}: {error.strerror}") from None
    except UnicodeError as error:
        raise SteadycastError(f"{file}: save it as UTF-8 ({error})") from None
    except tomllib.TOMLDecodeError as error:
        raise SteadycastError(f"{file}: not valid TOML: {error}") from None
    if (version := document.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise SteadycastError(f"{file}: version is {version!r}, but this release reads {FORMAT_VERSION}")
    given = {}
    for name, value in document.items():
        entries = (
            {f"{name}.{key}": one for key, one in value.items()} if isinstance(value, dict) else {name: value}
        )
        given.update({key: Given(one, str(file)) for key, one in entries.items()})
    return given


def _read_list(text: str, key: str, where: str) -> object:
    if not text.lstrip().startswith("["):
        return [item.strip() for item in text.split(",") if item.strip()]
    try:
        return json.loads(text)
    except ValueError:
        try:
            return tomllib.loads(f"list = {text}")["list"]
        except tomllib.TOMLDecodeError:
            raise SteadycastError(f"{where}: {key} is not a list in TOML or JSON, nor a,b,c") from None


def _read_verbatim(text: str) -> object:
    with contextlib.suppress(SteadycastError):
        items = _read_list(text, "", "") if text.lstrip().startswith("[") else None
        if isinstance(items, list) and all(isinstance(item, str) for item in items):
            return items
    return [text] if text else []


def _unknown(key: str, where: str, known: list[str]) -> str:
    same_name = [other for other in known if other.rpartition(".")[2] == key.rpartition(".")[2]]
    close = same_name or difflib.get_close_matches(key, known, n=1)
    return f"{where}: there is no setting {key!r}" + (f"; did you mean {close[0]!r}?" if close else "")


def _explain(detail: ErrorDetails, given: Mapping[str, Given]) -> str:
    path = [str(part) for part in detail["loc"]]
    key = ".".join(path)
    if key == "origin" and detail["type"] == "missing":
        return "origin is not set: give --origin URL, STEADYCAST_ORIGIN, or origin in the settings file"
    source = given.get(path[0]) or given.get(".".join(path[:2]))
    problem = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
    shown = "" if source is None or key.startswith(_SECRETS) else f" (got {detail['input']!r})"
    return f"{source.where + ': ' if source else ''}{key}: {problem}{shown}"
