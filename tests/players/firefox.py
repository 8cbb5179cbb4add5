"""dash.js in Firefox. Playwright cannot drive Debian's build, so each play posts its own report."""

import asyncio
import json
import os
import signal
import tempfile
from pathlib import Path
from subprocess import DEVNULL

from aiohttp import web

from steadycast.testbed.browser import PAGE, probe_script, read_report
from steadycast.testbed.origin import serve_app
from steadycast.testbed.scripts import player_script
from tests import needs

_DRIVER = """
addEventListener("error", (event) => seen.errors.push(`page: ${event.message}`));
probe.start("dashjs", ...GIVEN);
const timer = setInterval(() => {
  const report = probe.report();
  if (!report.ended && !report.errors.length && report.elapsed_s < 60) return;
  clearInterval(timer);
  fetch(location.href, { method: "POST", body: JSON.stringify(report) });
}, 100);
"""


def _preferences(port):
    """Whatever Firefox would ask of other hosts goes to our own server, which has nothing for it."""
    chosen = {"media.autoplay.default": 0, "network.proxy.type": 1, "network.proxy.failover_direct": False}
    chosen |= {"network.proxy.allow_bypass": False, "network.dns.disabled": True, "network.trr.mode": 5}
    chosen |= {"network.connectivity-service.enabled": False, "network.captive-portal-service.enabled": False}
    for scheme in ("http", "ssl"):
        chosen |= {f"network.proxy.{scheme}": "127.0.0.1", f"network.proxy.{scheme}_port": port}
    return "".join(f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in chosen.items())


async def play_in_firefox(*plays):
    """Each play is a URL, dash.js's settings, a speed and a limit on height. Gives a Playback for each."""
    program, script = needs.program("firefox-esr"), await player_script("dashjs")
    reports = [asyncio.get_running_loop().create_future() for _ in plays]

    async def frames(request):
        text = "".join(f'<iframe src="/play/{at}"></iframe>' for at in range(len(plays)))
        return web.Response(text=text, content_type="text/html")

    async def play(request):
        at = int(request.match_info["at"])
        if request.method == "POST":
            reports[at].set_result(read_report(await request.json()))
            return web.Response()
        own = probe_script() + _DRIVER.replace("GIVEN", json.dumps(plays[at]))
        text = f'{PAGE}<script src="/player.js"></script><script>{own}</script>'
        return web.Response(text=text, content_type="text/html")

    async def player(request):
        return web.FileResponse(script)

    app = web.Application()
    app.add_routes([web.get("/", frames), web.route("*", "/play/{at}", play), web.get("/player.js", player)])
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        async with serve_app(app) as address:
            Path(home, "user.js").write_text(_preferences(address.port))
            process = await asyncio.create_subprocess_exec(
                *(program, "--headless", "--no-remote", "--profile", home, address.url),
                env={"PATH": os.environ["PATH"], "HOME": home},
                stdout=DEVNULL,
                stderr=DEVNULL,
                start_new_session=True,
            )
            try:
                return await asyncio.wait_for(asyncio.gather(*reports), 100)
            finally:
                os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
