"""`steadycast warm`."""

import asyncio
import os
from typing import Annotated, Any

import typer

from steadycast.address import Address
from steadycast.errors import SteadycastError
from steadycast.text import printable

_ASK_EVERY_S = 1.0
_TIMEOUT_S = 30.0


def command(
    manifest: Annotated[
        str,
        typer.Argument(
            metavar="MANIFEST", help="Its path on the proxy, or its URL at an origin.", show_default=False
        ),
    ],
    admin: Annotated[
        str, typer.Option(metavar="HOST:PORT", envvar="STEADYCAST_ADMIN", help="The proxy's admin port.")
    ] = "127.0.0.1:9464",
    wait: Annotated[bool, typer.Option("--wait", help="Show progress until it has ended.")] = False,
) -> None:
    """Have a running proxy measure a title before anyone watches it.

    STEADYCAST_ADMIN_TOKEN holds the admin token. The exit status is 1 if some video cannot be measured.
    """
    host, port = Address.parse(admin.removeprefix("http://").removesuffix("/"), "--admin")
    address = Address({"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
    report = asyncio.run(_warm(manifest, address, wait))
    reasons = [report["error"]] if report["error"] else []
    reasons += [f"set {one['set']}: {one['reason']}" for one in report["sets"] if one["reason"]]
    for reason in reasons:
        typer.echo(printable(f"steadycast: not warmed: {reason}"), err=True)
    if reasons:
        raise typer.Exit(1)


async def _warm(manifest: str, admin: Address, wait: bool) -> Any:
    import aiohttp

    token = os.environ.get("STEADYCAST_ADMIN_TOKEN", "").strip()
    if not token.isprintable():
        raise SteadycastError("STEADYCAST_ADMIN_TOKEN has a control character in it")
    headers = {"Authorization": f"Bearer {token}"} if token else {}

    async def ask(method: str, path: str, body: object = None) -> Any:
        url, timeout = f"http://{admin}{path}", aiohttp.ClientTimeout(_TIMEOUT_S)
        try:
            async with aiohttp.request(
                method, url, json=body, headers=headers, timeout=timeout, allow_redirects=False
            ) as response:
                if response.status == 401:
                    raise SteadycastError(f"{admin} needs its admin_token: set STEADYCAST_ADMIN_TOKEN to it")
                answer = await response.json() if response.content_type == "application/json" else None
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            why = getattr(error, "strerror", None) or str(error) or "it took too long"
            raise SteadycastError(f"no proxy answers at {admin} ({why}); check --admin") from None
        if isinstance(answer, dict) and "sets" in answer:
            return answer
        refusal = answer.get("error") if isinstance(answer, dict) else None
        raise SteadycastError(printable(str(refusal or f"{admin} is not an admin port that can warm titles")))

    report, shown = await ask("POST", "/api/warm", {"manifest": manifest}), ""
    while True:
        if (line := _progress(report)) != shown:
            print(shown := line, flush=True)
        if not wait or report["state"] in ("done", "failed"):
            return report
        await asyncio.sleep(_ASK_EVERY_S)
        report = await ask("GET", f"/api/warm/{report['id']}")


def _progress(report: Any) -> str:
    measured, segments = (sum(one[key] for one in report["sets"]) for key in ("measured", "segments"))
    counts = f", {measured} of {segments} segments measured" if segments else ""
    return printable(f"{report['manifest']}: {report['state']}{counts}")
