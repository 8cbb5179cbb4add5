"""Seconds from `steadycast demo` to moving pictures in Chromium: with an empty cache, and again."""

import asyncio
import os
import re
import sys
import tempfile
import time

from steadycast.testbed.browser import Browser, open_browser

TARGET_S = 60
FREE_PORTS = [word for option in ("--listen", "--admin", "--page") for word in (option, "127.0.0.1:0")]


async def first_picture_s(browser: Browser, cache: str) -> float:
    page, start = await browser.chromium.new_page(), time.monotonic()
    demo = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "steadycast", "demo", *FREE_PORTS),
        # npm's own cache is emptied too, so dash.js is really downloaded.
        env={**os.environ, "XDG_CACHE_HOME": cache, "npm_config_cache": os.path.join(cache, "npm")},
        stdout=asyncio.subprocess.PIPE,
    )
    try:
        await page.goto(re.search(r"http://\S+", (await demo.stdout.readuntil(b"Metrics")).decode())[0])
        await page.wait_for_function("document.querySelector('video').currentTime > 0", timeout=120_000)
        return time.monotonic() - start
    finally:
        await page.close()
        demo.terminate()
        await demo.communicate()


async def main() -> None:
    async with open_browser() as browser:
        with tempfile.TemporaryDirectory() as cache:
            first_s, later_s = await first_picture_s(browser, cache), await first_picture_s(browser, cache)
    print(
        f"first run {first_s:.1f} s ({'met' if first_s <= TARGET_S else 'MISSED'}), later run {later_s:.1f} s"
    )


if __name__ == "__main__":
    asyncio.run(main())
