import asyncio
import logging
import signal
import socket
import ssl

import pytest

from steadycast.server.process import changes
from steadycast.server.process.config import fields
from steadycast.server.process.hangup import reload
from steadycast.testbed.proxy_process import run_proxy
from tests.server.process.certificate_files import write_certificate
from tests.server.rig import client_session, origin_server, rigged, segment_urls, settings_for, until
from tests.server.telemetry.admin.crowd import admin


@pytest.fixture(autouse=True)
def keep_log_level():
    yield
    logging.getLogger("steadycast").setLevel(logging.NOTSET)


async def reload_with(rig, **settings):
    return await reload(rig.server, lambda: settings_for(rig.origin.url, **settings))


def test_every_setting_listed_as_reloading_exists():
    assert {key for key, _ in fields()} >= changes.RELOADED


async def test_new_settings_take_effect_and_a_viewer_plays_on(rig, tmp_path):
    rig.force(lambda: 1)
    url = await rig.join()
    before = await rig.get(url(1))
    await reload_with(
        rig,
        steer={"default": "hint"},
        cors_origins=["https://a.invalid"],
        admin_token="new token",
        cache={"size_mb": 0.01},
        control={"r_min": 50},
        limits={"viewers": 7, "titles": 3, "send_timeout_s": 5},
        decision_log=tmp_path / "decisions",
        log_level="error",
    )
    assert rig.proxy.upstream.cache.limit_bytes == 10_000 and rig.proxy.upstream.cache.evictions
    again = await rig.get(url(1), {"Origin": "https://a.invalid"})
    assert (again.body, again.headers["Access-Control-Allow-Origin"]) == (before.body, "https://a.invalid")
    assert (await rig.get(url(2))).rung == 1
    assert (await rig.get("/manifest.mpd")).headers["Steadycast-Treatment"].startswith("hint")
    assert (await rig.get(admin(rig, "/metrics"))).status == 401
    metrics = (await rig.get(admin(rig, "/metrics"), {"Authorization": "Bearer new token"})).text
    assert 'steadycast_reloads_total{result="succeeded"} 1.0' in metrics
    limits = rig.proxy.sessions.limit, rig.proxy.library.limits.titles, rig.server.meters.patience_s
    assert (limits, rig.proxy.controller.settings.r_min) == ((7, 3, 5), 50)
    assert logging.getLogger("steadycast").level == logging.ERROR
    await rig.proxy.journal.flush()
    assert '"segment": 1' in (tmp_path / "decisions").read_text()


async def test_a_setting_that_needs_a_restart_is_named_and_the_rest_change(rig, tmp_path, caplog):
    certificate, key = write_certificate(tmp_path, "own")
    tls = {"certificate": certificate, "key": key}
    await reload_with(rig, listen="127.0.0.1:1", groups={"by": "url", "observe": ["a"]}, tls=tls)
    assert "not changed until a restart: listen, groups.by, tls.certificate, tls.key" in caplog.text
    assert (rig.proxy.settings.groups.by, rig.proxy.settings.groups.observe) == ("auto", ("a",))
    assert "steadycast_settings_needing_restart 4.0" in (await rig.get(admin(rig, "/metrics"))).text
    await reload_with(rig)
    assert rig.tally.reloads.need_restart == ()


async def test_a_log_that_cannot_be_opened_changes_nothing(rig, tmp_path):
    before = rig.proxy.settings
    said = await reload_with(rig, steer={"default": "pass"}, access_log={"path": tmp_path / "no/log"})
    assert "old settings stay in force: access_log.path: cannot write" in said
    assert rig.proxy.settings == before
    assert (await rig.get("/manifest.mpd")).headers["Steadycast-Treatment"].startswith("switch")
    assert "steadycast_last_reload_failed 1.0" in (await rig.get(admin(rig, "/metrics"))).text


async def test_a_new_certificate_is_shown_and_open_connections_stay(tmp_path):
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE

    async def shown():
        pem = await asyncio.to_thread(ssl.get_server_certificate, rig.server.listen)
        return pem.split()

    certificate, key = write_certificate(tmp_path, "own")
    async with rigged(tls=(tls := {"certificate": certificate, "key": key})) as rig:
        reader, writer = await asyncio.open_connection(*rig.server.listen, ssl=trusting)
        first = await shown()
        write_certificate(tmp_path, "own")
        await reload_with(rig, tls=tls)
        second = await shown()
        assert first != second == certificate.read_text().split()
        write_certificate(tmp_path, "other")[0].replace(certificate)  # and its key has not come yet
        assert "tls.certificate: cannot use" in await reload_with(rig, tls=tls)
        assert await shown() == second
        writer.write(b"GET /manifest.mpd HTTP/1.1\r\nHost: a\r\n\r\n")
        assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"
        writer.transport.abort()


async def test_sighup_rotates_the_log_keeps_precedence_and_tells_systemd(tmp_path):
    config, log, loop = tmp_path / "steadycast.toml", tmp_path / "access.log", asyncio.get_running_loop()
    config.write_text("")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(notify := str(tmp_path / "n"))
        systemd.setblocking(False)

        async def heard():
            return (await asyncio.wait_for(loop.sock_recv(systemd, 4096), 30)).decode()

        async def hang_up(text):
            config.write_text(text)
            proxy.process.send_signal(signal.SIGHUP)
            assert (await heard()).startswith("RELOADING=1\nMONOTONIC_USEC=")
            return await heard()

        async with (
            origin_server() as origin,
            run_proxy(
                origin.url,
                {"measure.store_mb": 0, "measure.enabled": False, "limits.viewers": 5},
                arguments=["--config", str(config), "--access-log", str(log)],
                environment={"NOTIFY_SOCKET": notify, "STEADYCAST_LIMITS_TITLES": "6"},
            ) as proxy,
            client_session(raise_for_status=True) as client,
        ):
            assert (await heard()).startswith("READY=1\n")
            url = segment_urls(await (await client.get(f"{proxy.url}/manifest.mpd")).text())
            said = await hang_up("limits = {viewers = 50, titles = 60, drain_s = 3}")
            assert said == "READY=1\nSTATUS=reloaded; changed: limits.drain_s"
            rotated = log.rename(tmp_path / "access.log.1")
            assert "there is no setting 'cache.size'" in await hang_up("cache.size = 1")
            await (await client.get(url(1))).read()
            await until(lambda: "seg-2-1" in log.read_text())
            assert rotated.read_text().count("\n") == 1
            reloads = (await proxy.api("/api/status"))["reloads"]
            assert (reloads["succeeded"], reloads["failed"]) == (1, 1) and reloads["error"] in proxy.log()
            assert (await proxy.stop(), await heard()) == (0, "STOPPING=1")
