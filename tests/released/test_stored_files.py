"""Files that the release wrote open whole."""

import json
import shutil
import tomllib

import pytest

from steadycast.replay import read_titles
from steadycast.server.process.config import Given, load_settings
from tests.released import outside, playing, survey
from tests.released.outside import KEPT, RUNGS

ORIGIN = {"origin": Given("http://127.0.0.1:1", "--origin")}


def kept(name):
    return json.loads((KEPT / name).read_text())


def loaded(file=None, environment=None):
    return survey.dotted(load_settings(file, environment or {}, ORIGIN).model_dump(mode="json"))


def test_a_settings_file_gives_every_value_in_it():
    written = survey.dotted(tomllib.loads((KEPT / "settings.toml").read_text()))
    assert (written["groups.by"], written["cache.size_mb"]) == ("one", 512)
    settings = loaded(KEPT / "settings.toml")
    rules = [{key: rule[key] for key in ("user_agent", "treatment")} for rule in settings["steer.rules"]]
    assert {key: settings[key] for key in written} | {"steer.rules": rules} == written


@pytest.mark.parametrize(("key", "values"), kept("values.json").items(), ids=kept("values.json"))
def test_a_setting_takes_the_values_that_it_took(key, values):
    variable = "STEADYCAST_" + key.replace(".", "_").upper()
    assert [loaded(environment={variable: str(value)})[key] for value in values] == values


def test_replay_reads_every_size_and_score_of_a_table():
    (title,) = read_titles([KEPT / "manifest.quality.json"])
    rungs = kept("manifest.quality.json")["ladders"][0]["rungs"]
    assert [rung.id for rung in title.rungs] == list(RUNGS)
    for at, rung in enumerate(rungs):
        assert [curve.size_bytes[at] for curve in title.segments] == rung["size_bytes"]
        assert [curve.quality[at] for curve in title.segments] == pytest.approx(rung["quality"])


async def test_the_proxy_takes_its_curves_from_a_store_and_a_table(tmp_path):
    shutil.copy(KEPT / "curves.sqlite", tmp_path)
    async with outside.origin(tmp_path, outside.STORE_PORT) as url, outside.proxy(url, tmp_path) as proxy:
        for title, source in (("templated", "measured"), ("tabled", "table"), ("ranged", "table")):
            await playing.curves_from(proxy, title, source)
        for title, scores in kept("quality.json").items():
            believed = await playing.believed_quality(proxy, title)
            # The store lacks this title's first segment, so that one is only the model's estimate.
            first = 1.0 if title == "templated" else 0.5
            for rung in RUNGS:
                assert believed[rung][0] == pytest.approx(scores[rung][0], abs=first)
                assert believed[rung][1:] == pytest.approx(scores[rung][1:], abs=0.5)


async def test_a_decision_log_is_carried_on_in_its_own_format(tmp_path):
    log, before = shutil.copy(KEPT / "decisions.jsonl", tmp_path), (KEPT / "decisions.jsonl").read_text()
    async with outside.origin(tmp_path) as url, outside.proxy(url, tmp_path, f"decision_log={log}") as proxy:
        shown = await playing.addresses(proxy, "/tabled/manifest.mpd?viewer=bo")
        headers, _ = await playing.fetch(proxy, shown["2"][1])
    after = (tmp_path / "decisions.jsonl").read_text()
    assert after.startswith(before)
    old, new = json.loads(before.splitlines()[0]), json.loads(after.removeprefix(before))
    assert set(survey.keys("log", old)) <= set(survey.keys("log", new))
    assert (new["version"], new["label"], new["segment"]) == (old["version"], "bo", 0)
    assert new["sent"] == headers["Steadycast-Representation"]
