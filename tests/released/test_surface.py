"""Today's code has all that the release had. Additions are welcome; `record.py` wrote the list."""

import inspect

from tests.released import survey
from tests.released.outside import KEPT

RELEASED = set((KEPT / "surface.txt").read_text().splitlines())
_OUTPUTS = ("json inspect ", "json trace ", "json replay ")
_LIBRARY = ("name ", "argument ", "policy ")


def released(*kinds):
    facts = {fact for fact in RELEASED if fact.startswith(kinds)}
    assert facts
    return facts


async def test_commands_keep_their_flags():
    assert sorted(released("command ") - await survey.commands()) == []


async def test_settings_keep_their_names():
    assert sorted(released("setting ") - await survey.settings()) == []


async def test_commands_keep_their_json_keys():
    assert sorted(released(*_OUTPUTS) - await survey.outputs()) == []


async def test_the_proxy_keeps_its_routes_headers_metrics_and_json_keys(tmp_path):
    rest = RELEASED - released("command ", "setting ", *_OUTPUTS, *_LIBRARY)
    assert sorted(rest - await survey.served(tmp_path)) == []


def test_the_library_keeps_its_names_and_arguments():
    assert sorted(released(*_LIBRARY) - survey.library()) == []


def test_no_released_call_needs_a_new_argument():
    needed = {
        f"argument {name}({one.name})"
        for name, thing in survey.public().items()
        if f"name {name}" in RELEASED
        for one in survey.parameters(thing)
        if one.default is inspect.Parameter.empty
        and one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)
    }
    assert sorted(needed - RELEASED) == []
