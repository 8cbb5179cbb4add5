import pytest
from multidict import CIMultiDict, CIMultiDictProxy

from steadycast.formats.treatment import Treatment
from steadycast.server.http.headers import Asker
from steadycast.server.settings import Settings
from steadycast.server.viewers.audience import Audience
from steadycast.server.viewers.tickets import Wishes

SAFARI = {"User-Agent": "Mozilla/5.0 (Macintosh) AppleWebKit/605.1.15 Version/17.4 Safari/605.1.15"}
SAFARI_NATIVE = {**SAFARI, "x-playback-session-id": "0B5F1C2E"}
IPHONE = {"User-Agent": "AppleCoreMedia/1.0.0.21E236 (iPhone; U; CPU OS 17_4 like Mac OS X; en_us)"}


def rule(user_agent, treatment):
    return {"rules": [{"user_agent": user_agent, "treatment": treatment}]}


@pytest.mark.parametrize(
    ("headers", "steer", "wish", "expected"),
    [
        (IPHONE, {}, None, "hint"),
        (SAFARI_NATIVE, {}, None, "hint"),
        (SAFARI, {}, None, "switch"),
        (IPHONE, rule("SmartTV", "pass"), None, "hint"),
        (IPHONE, {"rules": []}, None, "hint"),
        (IPHONE, {"default": "observe"}, None, "observe"),
        (IPHONE, rule("AppleCoreMedia/", "switch"), None, "switch"),
        (SAFARI_NATIVE, rule("Safari/", "switch"), None, "switch"),
        (IPHONE, {}, Treatment.SWITCH, "switch"),
        (IPHONE, {"allow_query": False}, Treatment.SWITCH, "hint"),
    ],
)
def test_apples_players_are_switched_only_when_that_is_asked_for(headers, steer, wish, expected):
    audience = Audience(Settings(origin="http://127.0.0.1:1", steer=steer))
    asker = Asker(CIMultiDictProxy(CIMultiDict(headers)))
    assert audience.treatment(Wishes(steer=wish), asker, "127.0.0.1", "default") == expected
