import re

import pytest

from steadycast.errors import SteadycastError
from steadycast.server.process.config import Given, example_file, fields, load_settings, variable_of

ORIGIN = {"origin": Given("http://origin.invalid/", "--origin")}


def load(tmp_path, text=None, environment=None, **flags):
    file = None
    if text is not None:
        file = tmp_path / "steadycast.toml"
        file.write_bytes(text if isinstance(text, bytes) else text.encode())
    given = {key.replace("__", "."): Given(value, "--set") for key, value in flags.items()}
    return load_settings(file, environment or {}, {**ORIGIN, **given})


def test_flags_win_over_the_environment_which_wins_over_the_file(tmp_path):
    text = "[cache]\nsize_mb = 1\nmax_object_mb = 1\ndefault_ttl_s = 1\n"
    environment = {"STEADYCAST_CACHE_SIZE_MB": "2", "STEADYCAST_CACHE_MAX_OBJECT_MB": "2"}
    cache = load(tmp_path, text, environment, cache__size_mb="3").cache
    assert (cache.size_mb, cache.max_object_mb, cache.default_ttl_s) == (3, 2, 1)


def test_every_setting_has_a_variable_of_its_own_and_a_description():
    keys = [key for key, field in fields() if field.description]
    assert len({variable_of(key) for key in keys}) == len(list(fields()))


def test_the_listed_defaults_are_the_defaults(tmp_path):
    uncommented = re.sub(r"^# (\w+ = (?!\.\.\.).*)$", r"\1", example_file(), flags=re.MULTILINE)
    assert "\nsize_mb = 512" in uncommented
    assert load(tmp_path, uncommented) == load(tmp_path)


def test_a_file_of_format_1_opens(tmp_path):
    text = """
        version = 1
        extra_origins = ["https://ads.invalid"]
        listen = "[::1]:80"
        [control]
        policy = "avr-paper"
        fairness = 1
        beta = 2
        alpha = 1
        r_min = 40
        [groups]
        by = "address"
        [[steer.rules]]
        user_agent = "Tizen"
        treatment = "hint"
    """
    settings = load(tmp_path, text)
    assert (settings.origin, settings.extra_origins) == ("http://origin.invalid", ("https://ads.invalid",))
    assert (settings.control.policy, settings.control.beta, settings.control.r_min) == ("avr-paper", 2, 40)
    assert [(rule.user_agent, rule.treatment) for rule in settings.steer.rules] == [("Tizen", "hint")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_opens(tmp_path, encoding):
    assert load(tmp_path, '[groups]\r\nobserve = ["café"]\r\n'.encode(encoding)).groups.observe == ("café",)


@pytest.mark.parametrize("text", ["a, b", '["a", "b"]', "['a', 'b']"])
def test_lists_can_be_given_as_text(tmp_path, text):
    assert load(tmp_path, environment={"STEADYCAST_GROUPS_OBSERVE": text}).groups.observe == ("a", "b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[cache]\nsize_mb = -1",
            r"steadycast.toml: cache.size_mb: should be greater than or equal to 0 \(got -1\)",
        ),
        ("[cache]\nsize = 1", "no setting 'cache.size'; did you mean 'cache.size_mb'"),
        ("policy = 'avr'", "no setting 'policy'; did you mean 'control.policy'"),
        ("cache = 5", "no setting 'cache'"),
        ("[control]\npolicy = 'bola'", "control.policy: should be 'avr'"),
        ("[control]\nalpha = nan", "control.alpha"),
        ("[control]\ndelta = 0", "control: delta must be"),
        ("listen = '8080'", "listen: must be HOST:PORT"),
        ("extra_origins = ['cdn.invalid']", "extra_origins.0: must be an http"),
        ("public_url = 'http://a.invalid:99999'", "public_url: Port out of range"),
        (
            "[[steer.rules]]\nuser_agent = '('\ntreatment = 'hint'",
            "steer.rules.0.user_agent: is not a regular",
        ),
        ("[tls]\nkey = 'k'", "tls: key is set, but certificate is not"),
        ("version = 2", "version is 2, but this release reads 1"),
        ("listen = ", "not valid TOML.*line 1|not valid TOML.*end of document"),
        (b"# caf\xe9", "save it as UTF-8"),
    ],
)
def test_an_error_names_the_key_and_the_cause(tmp_path, text, message):
    with pytest.raises(SteadycastError, match=message):
        load(tmp_path, text)


def test_an_error_names_the_variable_and_never_shows_the_token(tmp_path):
    environment = {"STEADYCAST_LIMITS_VIEWERS": "many", "STEADYCAST_ADMIN_TOKEN": "hunter2"}
    with pytest.raises(SteadycastError, match=r"STEADYCAST_LIMITS_VIEWERS: limits\.viewers") as raised:
        load(tmp_path, environment=environment)
    assert "admin_token" in str(raised.value)
    assert "hunter2" not in str(raised.value)
