"""The status page, in Chromium."""

import contextlib
import re
import time
from urllib.parse import quote

from playwright.async_api import expect

from steadycast.control import Mode, Reason
from steadycast.testbed.browser import open_browser
from tests import needs
from tests.server.rig import rigged
from tests.server.telemetry.admin.crowd import AWKWARD, PATIENT, admin, find_group, seat

expect.set_options(timeout=60_000)


@contextlib.asynccontextmanager
async def opened(rig, **options):
    """Fails if the page raises, breaks its content policy, or asks any other host for anything."""
    needs.program("chromium")
    async with open_browser() as browser:
        page, faults, asked = await browser.chromium.new_page(**options), [], []
        page.set_default_timeout(60_000)
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda said: "Content Security" in said.text and faults.append(said.text))
        page.on("request", lambda request: asked.append(request.url))
        await page.goto(admin(rig, "/"))
        yield page
        assert faults == []
        assert [url for url in asked if not url.startswith(admin(rig, "/"))] == []


async def test_the_page_names_the_header_that_stops_caching_and_measuring():
    async with rigged() as rig, opened(rig) as page:
        headers = {"X-Shop-Floor": "3"}
        await rig.get((await rig.join(headers=headers))(1), headers)
        row = page.locator("#titles tbody tr")
        await expect(row).to_contain_text("Not measured, because of the header x-shop-floor")
        await expect(page.locator("#health")).to_contain_text(re.compile(r"stop caching\s*x-shop-floor"))


async def test_the_page_follows_a_viewer_from_behind_a_token():
    async with (
        rigged(admin_token="open sesame", groups={"by": "url"}, control=PATIENT) as rig,
        opened(rig, http_credentials={"username": "", "password": "open sesame"}) as page,
    ):
        await expect(page.get_by_text("Nobody is watching yet")).to_be_visible()
        name = quote(AWKWARD, safe="")
        await rig.get((await rig.join(f"/manifest.mpd?group={name}&viewer={name}"))(1))
        row = page.locator("#viewers tbody tr")
        await expect(row).to_contain_text(re.compile(r"VMAF \d+ \(prior\) · price \d"))
        (viewer,) = rig.proxy.controller.viewers(0)
        for reason in Reason:
            rig.proxy.controller.find(viewer.id).decision = viewer.decision._replace(reason=reason)
            await page.evaluate("dispatchEvent(new Event('hashchange'))")  # asks again at once
            await expect(row.locator(f"[data-reason={reason}]")).to_have_text(re.compile(r"^[A-Z]\w* \w+"))
        await expect(page.locator("#titles tbody tr")).to_contain_text(
            re.compile("/manifest.mpd.*switch.*aligned.*3 rungs.*%")
        )
        await page.locator("#groups a").click()
        await expect(page).to_have_url(re.compile("#group=."))
        await expect(row).to_have_count(1)
        assert await row.locator("bdi").text_content() == await page.text_content("#group-name") == AWKWARD
        assert await page.locator("main img").count() == 0

        await page.route("**/api/**", lambda route: route.abort())
        await expect(page.get_by_role("alert")).to_contain_text("does not answer")
        await page.unroute("**/api/**")
        await expect(page.get_by_role("alert")).to_be_hidden()


async def test_thousands_of_viewers_make_a_small_page_that_finds_any_of_them():
    async with rigged(control=PATIENT) as rig:
        for at in range(2000):
            seat(rig.proxy, f"v{at}", "stadium", [20 if at == 1234 else 80])
        for at in range(200):
            seat(rig.proxy, f"o{at}", f"home-{at}", [60], Mode.OBSERVED)
        async with opened(rig, viewport={"width": 1300, "height": 900}) as page:
            names = page.locator("#viewers tbody bdi")
            await expect(names.first).to_have_text("v1234")
            await expect(page.locator(".tile").first).to_contain_text("2,200in 201 groups")
            await expect(page.locator("#policies tbody tr").last).to_contain_text("observe20020060.0")
            lines = page.locator("[data-figure=quality] path:not(.mean)")
            await expect(lines).to_have_count(8)
            await expect(lines.first).to_have_attribute("d", re.compile("L"))
            # In one step, since the page draws its chart anew at each refresh.
            box, *boxes = await page.evaluate(
                "[...document.querySelectorAll('[data-figure=quality] :is(svg, path:not(.mean))')]"
                ".map((one) => one.getBoundingClientRect().toJSON())"
            )
            heights = [boxes[0]["y"], boxes[-1]["y"]]
            assert heights[0] > heights[1] + box["height"] / 3
            assert await page.locator("*").count() < 1500

            await page.locator("#viewers").get_by_label("Next page").click()
            await expect(page.locator("#viewers nav")).to_contain_text("9–16 of 2,000")
            await page.get_by_placeholder("Find a viewer").fill("v1999")
            await expect(names).to_have_text(["v1999"])
            await page.get_by_placeholder("Find a viewer").fill("")
            await page.get_by_placeholder("Find a group").fill("home-199")
            await page.get_by_role("link", name="home-199").click()
            await expect(page.locator("#viewers tbody")).to_contain_text(re.compile("o199.*The player chose"))

            shades = (
                "[getComputedStyle(document.body).backgroundColor, getComputedStyle(document.body).color]"
            )
            for scheme, is_light in (("light", True), ("dark", False)):
                await page.emulate_media(color_scheme=scheme)
                ground, ink = (sum(map(int, re.findall(r"\d+", one))) for one in await page.evaluate(shades))
                assert (ground > ink) is is_light
                assert abs(ground - ink) > 500
            await page.set_viewport_size({"width": 380, "height": 800})
            assert await page.evaluate("document.documentElement.scrollWidth") <= 380


async def test_the_page_says_why_viewers_are_in_a_group():
    async with rigged(control=PATIENT) as rig:
        find_group(rig.proxy)
        async with opened(rig) as page:
            await expect(page.locator("#group-name")).to_have_text("link-1")
            await expect(page.locator("#group-basis")).to_contain_text("round trips rise and fall together")
            await expect(page.locator("#group-facts")).to_contain_text(re.compile(r"Agreement\s*0\.\d\d"))
            await page.locator("#groups a", has_text="each alone").click()
            await expect(page.locator("#group-basis")).to_contain_text("Nothing shows")


async def test_the_page_warns_of_a_hop_and_of_a_reload_that_did_not_take():
    async with rigged() as rig, opened(rig) as page:
        for number in range(4):
            headers = {"X-Forwarded-For": f"192.0.2.{number}"}
            await rig.get((await rig.join(headers=headers))(1), headers)
            rig.proxy.hops.look(time.monotonic(), expected=False)
        rig.tally.reloads.error, rig.tally.reloads.need_restart = "<b>bad</b>", ("listen",)
        await expect(page.locator("#warnings p")).to_contain_text(
            ["seems to come through 127.0.0.1", "old settings are in force: <b>bad</b>", "restart: listen"]
        )
