import base64
import json
from urllib.parse import quote

import pytest

from tests.server.rig import rigged
from tests.server.telemetry.admin.crowd import (
    AWKWARD,
    BROKEN_MPD,
    PATIENT,
    admin,
    api,
    find_group,
    seat,
    settled,
)

TOKEN = "öpen: sesame"


@pytest.fixture
async def rig():
    async with rigged(control=PATIENT, groups={"by": "url"}) as made:
        yield made


async def test_a_viewer_is_described_under_its_own_names_and_without_its_signature(rig):
    name = quote(AWKWARD, safe="")
    rig.force(lambda: 1)
    await rig.get((await rig.join(f"/show/manifest.mpd?group={name}&viewer={name}&signature=secret"))(1))
    await settled(lambda: api(rig, "/api/viewers"), lambda found: found["viewers"][0]["segments"])
    found = await api(rig, f"/api/groups/{name}")
    (viewer,) = found["viewers"]
    assert found["group"]["name"] == viewer["group"] == viewer["label"] == AWKWARD
    assert (viewer["mpd"], viewer["policy"], viewer["rung"], viewer["rungs"]) == (
        "/show/manifest.mpd",
        "avr",
        1,
        3,
    )
    assert viewer["representation"]["id"] == "1"
    assert viewer["decision"]["reason"] == rig.proxy.controller.find(viewer["id"]).decision.reason
    assert [group["name"] for group in (await api(rig, "/api/groups"))["groups"]] == [AWKWARD]
    status = await api(rig, "/api/status")
    assert sum(status["policies"]["avr"]["totals"]["segments"].values()) == 1
    assert "secret" not in json.dumps([found, status, await api(rig, "/api/titles")])


async def test_titles_say_how_each_set_is_treated_and_why(rig):
    await rig.join()
    rig.origin.answer("bad.mpd", text=BROKEN_MPD, content_type="application/dash+xml")
    await rig.get("/bad.mpd")
    good, bad = (await api(rig, "/api/titles"))["titles"]
    assert (good["mpd"], good["treatment"]) == (f"{rig.origin.url}/manifest.mpd", "switch")
    assert (len(good["rungs"]), sum(good["curves"].values()), good["curves"]["table"]) == (3, 12, 0)
    assert (bad["treatment"], bad["cause"], bad["rungs"]) == ("pass", "bad_mpd", [])
    assert "XML" in bad["reason"]
    assert (await api(rig, "/api/titles", search="BAD.mpd"))["titles"] == [bad]


async def test_a_title_shows_the_treatment_that_the_settings_hold_it_to():
    async with rigged(steer={"default": "hint"}) as rig:
        await rig.get("/manifest.mpd")
        (title,) = (await api(rig, "/api/titles"))["titles"]
    assert (title["treatment"], title["reason"]) == ("hint", "steer.default is hint")


async def test_lists_are_searched_sorted_and_paged(rig):
    for name, quality in {"ann": 50, "bob": 90, "cy": 30, "dan": 70}.items():
        seat(rig.proxy, name, "east", [quality])
    seat(rig.proxy, "idle", "east", [10], paused=True)
    seat(rig.proxy, "eve", "west", [40])

    async def viewers(path="/api/groups/east", **query):
        found = await api(rig, path, **query)
        return found["total"], " ".join(viewer["id"] for viewer in found["viewers"])

    async def groups(**query):
        return [group["name"] for group in (await api(rig, "/api/groups", **query))["groups"]]

    assert await viewers() == (5, "ann bob cy dan idle")
    assert await viewers(sort="qoe") == (5, "cy ann dan bob idle")
    assert await viewers(sort="-qoe", offset=1, limit=2) == (5, "dan ann")
    assert await viewers(search="AN") == (2, "ann dan")
    assert await viewers(offset=99) == (5, "")
    assert await viewers("/api/viewers", sort="qoe", limit=2) == (6, "cy eve")
    assert await viewers("/api/viewers", group="west") == (1, "eve")
    assert await groups(sort="qoe") == await groups(sort="viewers") == ["west", "east"]
    assert await groups(search="ea") == ["east"]


async def test_an_answer_is_bounded_by_default(rig):
    for at in range(150):
        seat(rig.proxy, str(at))
    found = await api(rig, "/api/groups/default")
    assert (found["total"], len(found["viewers"])) == (150, 100)


@pytest.mark.parametrize(
    ("path", "status", "said"),
    [
        ("/api/groups/nobody", 404, "no group named 'nobody'"),
        ("/api/viewers?limit=1001", 400, "limit must be a whole number from 0 to 1000"),
        ("/api/viewers?offset=-1", 400, "offset must be"),
        ("/api/groups?sort=colour", 400, "sort must be one of viewers, price"),
        ("/api/titles?limt=5", 400, "'limt' is not one of limit, offset, search"),
    ],
)
async def test_a_bad_request_is_told_what_is_wrong(rig, path, status, said):
    reply = await rig.get(admin(rig, path))
    assert reply.status == status
    assert said in json.loads(reply.body)["error"]


async def test_a_token_guards_all_but_the_health_check():
    def basic(password):
        return "Basic " + base64.b64encode(f"anyone:{password}".encode()).decode()

    async with rigged(admin_token=TOKEN) as rig:

        async def statuses(authorization):
            paths = ("/", "/metrics", "/api/groups", "/page/status.js")
            return {
                (await rig.get(admin(rig, path), {"Authorization": authorization})).status for path in paths
            }

        for wrong in (
            "",
            "Bearer",
            f"Bearer {TOKEN}x",
            basic(TOKEN[:-1]),
            "Basic é",
            "Basic a",
            f"Digest {TOKEN}",
        ):
            assert await statuses(wrong) == {401}, wrong
        assert await statuses(f"Bearer {TOKEN}") == await statuses(basic(TOKEN)) == {200}
        assert "admin_token" in (await rig.get(admin(rig, "/metrics"))).text
        assert (await rig.get(admin(rig, "/healthz"))).status == 200


async def test_health_fails_while_the_proxy_drains(rig):
    rig.proxy.draining = True
    assert (await rig.get(admin(rig, "/healthz"))).status == 503
    assert (await api(rig, "/api/status"))["draining"]


async def test_found_groups_are_shown_with_their_evidence():
    async with rigged(control=PATIENT) as rig:
        found = find_group(rig.proxy)
        groups = {group["name"]: group for group in (await api(rig, "/api/groups"))["groups"]}
        status = await api(rig, "/api/status")
    assert (groups["link-1"]["basis"], groups["link-1"]["viewers"]) == ("found", len(found))
    assert groups["link-1"]["agreement"] > 0.7
    assert (groups["default"]["basis"], groups["default"]["agreement"]) == ("alone", None)
    assert status["grouping"] == {
        "by": "auto",
        "found_groups": 1,
        "viewers": {"found": 3, "given": 0, "alone": 2},
        "changes": {"joined": 3, "disagreed": 0, "unconfirmed": 0},
    }
