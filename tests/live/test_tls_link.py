"""The link estimate with and without TLS, behind `tc tbf`."""

import asyncio
import ssl

import pytest
from yarl import URL

from benchmarks.bench_servers import certificate
from benchmarks.noise_title import make_files
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.proxy_process import run_proxy
from tests import needs
from tests.live.links import tc_link
from tests.server.rig import client_session, segment_urls

RATE_BPS, SIZE_BYTES, SEGMENTS = 4e6, 400_000, 5


async def estimate_bps(folder, method, pem):
    settings = {"measure.enabled": False, "measure.store_mb": 0, "steer.link_estimate": method}
    settings |= {"tls.certificate": str(pem)} if pem else {}
    trust = ssl.create_default_context(cafile=pem)
    trust.check_hostname = False
    async with (
        tc_link("shared", [lambda time_s: RATE_BPS], burst_s=0.03) as link,
        serve_origin(folder, site=link.site) as origin,
        run_proxy(origin.url, settings, site=link.site) as proxy,
        client_session(raise_for_status=True) as client,
    ):
        root = URL(await link.connect(0, proxy.address)).with_scheme("https" if pem else "http")
        async with client.get(root / "manifest.mpd", ssl=trust) as answer:
            url = segment_urls(await answer.text())
        for number in range(1, SEGMENTS + 1):
            async with client.get(url(number), ssl=trust) as answer:
                await answer.read()
        (viewer,) = (await proxy.api("/api/viewers"))["viewers"]
        return viewer["throughput_bps"]


@pytest.mark.slow
async def test_the_estimate_is_as_right_under_tls_as_without(tmp_path):
    needs.program("openssl")
    async with tc_link("shared", [lambda time_s: 1e6]):
        pass  # skips, where namespaces are not allowed
    for name, data in make_files((SIZE_BYTES, SIZE_BYTES + 1), SEGMENTS).items():
        (tmp_path / name).write_bytes(data)
    pem = certificate(tmp_path)
    scenes = [estimate_bps(tmp_path, method, one) for method in ("kernel", "portable") for one in (None, pem)]
    kernel, kernel_tls, portable, portable_tls = await asyncio.gather(*scenes)
    assert (kernel, kernel_tls) == pytest.approx((RATE_BPS, RATE_BPS), rel=0.1)
    assert portable_tls == pytest.approx(portable, rel=0.15)
