"""Which headers make a request one viewer's own, how that is told, and measuring in spite of it."""

import logging

import pytest

from steadycast.errors import SteadycastError
from steadycast.server.process.config import Given, load_settings
from tests.server.cdn import Cdn
from tests.server.rig import origin_server, rigged

NAMED = {"harmless_headers": ["X-Shop-*"], "harmless_cookies": ["theme"]}


async def fetches_by_three(rig, name, value):
    rig.force(lambda: 0)
    for viewer in range(3):
        headers = {name: value.format(viewer)}
        assert (
            await rig.get((await rig.join("/manifest.mpd?steer=switch", headers))(1), headers)
        ).status == 200
    return len(rig.origin.asked("seg-0-1.m4s"))


async def admin(rig, path):
    return (await rig.get(f"http://{rig.server.admin}{path}")).text


@pytest.mark.parametrize(
    "line",
    [
        *("X-Amzn-Trace-Id: {}", "CF-Ray: {}", "sentry-trace: {}", "baggage: {}"),
        *("X-Playback-Session-Id: {}", "Cookie: _ga={}; _ga_X1=2; _fbp=3"),
        *("x-shop-floor: {}", "Cookie: theme={}; _gid=1"),
    ],
)
async def test_harmless_headers_leave_a_title_cached_and_measured(line):
    async with rigged(credentials=NAMED) as rig:
        assert await fetches_by_three(rig, *line.split(": ")) == 1
        assert [title.private for title in rig.proxy.library.titles.values()] == [False]
        assert not any(rig.tally.credential_stops.values())


@pytest.mark.parametrize(
    "line", ["X-Unknown: {}", "Cookie: _ga=1; id={}", "Cookie: _ga=1, id={}", "Cookie: {}"]
)
async def test_any_other_header_stops_both_and_is_named(line):
    name = line.partition(":")[0].lower()
    async with rigged(credentials=NAMED) as rig:
        assert await fetches_by_three(rig, *line.split(": ")) == 3
        assert f'"not_cached_for": ["{name}"], "not_measured_for": ["{name}"]' in await admin(
            rig, "/api/titles"
        )
        metrics = await admin(rig, "/metrics")
        assert f'steadycast_credential_stops_total{{header="{name}",stops="measuring"}} 3' in metrics
        assert rig.tally.credential_stops["caching", name] >= 3
        await rig.join()
        assert [title.private for title in rig.proxy.library.titles.values()] == [False]


async def test_made_up_header_names_do_not_make_endless_labels(rig):
    for number in range(40):
        await rig.get("/seg-0-1.m4s", {f"X-{number}": "1"})
    stops = rig.tally.credential_stops
    assert sum(stops.values()) == 40 and stops["caching", "other"] and len(stops) <= 32


async def test_the_operators_credentials_measure_and_do_nothing_else(caplog):
    caplog.set_level(logging.DEBUG, "steadycast")
    credentials = {"for_measuring": ["Authorization: Bearer sesame"]}
    async with origin_server() as other, rigged(credentials=credentials, extra_origins=[other.url]) as rig:
        rig.origin.headers = {"Cache-Control": "public, max-age=600"}
        Cdn(rig.origin, lambda request: request.headers.get("Authorization"), valid={"ann", "Bearer sesame"})
        url = await rig.join(headers={"Authorization": "ann"})
        assert "sesame" not in str([request.headers for request in rig.origin.requests])
        (title,) = rig.proxy.library.titles.values()
        assert not title.private
        assert (await title.fetch(0, 0))[1] == rig.origin.files["seg-0-1.m4s"]
        assert [(await rig.get(target)).status for target in ("/seg-0-1.m4s", url(1))] == [403, 403]
        rig.origin.answer("seg-0-2.m4s", status=302, headers={"Location": f"{other.url}/seg-0-2.m4s"})
        await title.fetch(1, 0)
        assert "sesame" not in str(other.requests[0].headers)
        shown = [await admin(rig, path) for path in ("/api/status", "/api/titles", "/metrics")]
        assert "sesame" not in str([shown, caplog.text, rig.proxy.settings, rig.proxy.settings.model_dump()])


def loaded(key, value):
    return load_settings(None, {}, {"origin": Given("http://h", "--origin"), key: Given(value, "--set")})


@pytest.mark.parametrize("value", ["Bearer sesame", '["A: sesame\\n"]', "A b: sesame", ["A: b", ["sesame"]]])
def test_a_mistake_in_the_operators_credentials_does_not_show_them(value):
    with pytest.raises(SteadycastError, match="for_measuring") as caught:
        loaded("credentials.for_measuring", value)
    assert "sesame" not in str(caught.value)


@pytest.mark.parametrize("pattern", ["^/t/[^/]+", "/[a-f]{8,64}", "[0-9a-f]{32}", "[12]", "[,;]k=.*", " x"])
def test_a_pattern_is_taken_as_typed(pattern):
    assert loaded("titles.ignore", pattern).titles.ignore == (pattern,)


def test_patterns_may_be_a_list(tmp_path):
    assert loaded("titles.ignore", "['a{1,2}', 'b']").titles.ignore == ("a{1,2}", "b")
    for written in ("['^/t/[^/]+']", "'^/t/[^/]+'"):
        (tmp_path / "s.toml").write_text(f"origin = 'http://h'\n[titles]\nignore = {written}")
        assert load_settings(tmp_path / "s.toml", {}, {}).titles.ignore == ("^/t/[^/]+",)
    with pytest.raises(SteadycastError, match="not a regular expression"):
        loaded("titles.ignore", "[a")
