import asyncio
import re

import aiohttp
import pytest

from browser import CHROMIUM, DRIVER, browsing
from cluster import CHUNK, eventually
from xorcast.units import format_size, parse_size
from xorcast.wire.messages import Tally
from xorcast_io.fanout.options import FanOutOptions

TOKEN = "open:sesame"
FILE = '<img src=x onerror="document.title=1">'
CLIENT = "<b onclick=x>&amp;"
PARTS = ("plain_hits", "overhearing", "coding")
READ = """
const texts = (nodes) => [...nodes].map((node) => node.textContent);
const rows = (id) => [...document.getElementById(id).rows].map((row) => texts(row.cells));
return {
  ...Object.fromEntries([...document.querySelectorAll("[id]")].map((n) => [n.id, n.textContent])),
  sites: rows("sites"),
  all: rows("all-sites"),
  files: rows("files"),
  pins: rows("pins"),
  pushes: [...document.querySelectorAll(".push")].map((push) => [
    ...texts(push.querySelectorAll(".label, .state")),
    [...push.querySelectorAll("li")].map((site) =>
      [...texts(site.children).slice(0, 2), site.className]),
  ]),
  clients: rows("clients"),
  slots: rows("slots"),
  parts: rows("parts"),
  tiers: rows("tiers"),
  red: texts(document.querySelectorAll("#parts .loss td:first-child")),
  colour: document.getElementById("unicast").className,
  problem: document.querySelector("#problem:not([hidden])")?.textContent,
  heights: ["#minutes", "#day"].map((id) => document.querySelector(`${id} .area`).getBBox().height),
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  markup: document.querySelectorAll("td *, main img, main b").length,
  loaded: performance.getEntriesByType("resource").map((entry) => new URL(entry.name).host),
};
"""


def signed(size):
    return "−" * (size < 0) + format_size(abs(size))


def agrees(page, status):
    saved = status["saving"]["total"]["saved"]
    clients = [
        [str(c["seat"]), c["name"], c["transport"], f"{c['loss']:.1%}", c["cache_bytes"]]
        for c in status["clients"]
    ]
    return (
        page["requests"] == str(status["totals"]["chunk_requests"])
        and page["unicast"] == f"{abs(saved):.1%} {'less' if saved > 0 else 'more'}"
        and [row[2] for row in page["parts"][:3]]
        == [signed(status["saving_parts"][p]) for p in PARTS]
        and page["gain"] == f"{status['coding_gain']:.2f}×"
        and [row[:5] for row in page["clients"]] == [[*c[:4], format_size(c[4])] for c in clients]
        and all(
            abs(parse_size(row[7]) - client["bytes_received"]) < 103  # 0.1 KiB
            and row[5] == format_size(client["cache_size"])
            for row, client in zip(page["clients"], status["clients"], strict=True)
        )
        and [row[0] for row in page["slots"]] == [str(s["number"]) for s in status["latest_slots"]]
    )


@pytest.mark.smoke
@pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and chromedriver")
async def test_the_page_follows_the_origin(cluster, tmp_path):
    async def look(condition):
        """The page, once it and /-/status meet the condition."""
        async with asyncio.timeout(60):
            while True:
                page, status = await browser.run(READ), None
                if cluster.service:
                    status = await (await http.get("/-/status")).json()
                if condition(page, status):
                    return page
                await asyncio.sleep(0.2)

    await cluster.start(token=TOKEN, fanout=FanOutOptions(link_rate=50e6))
    url, headers = cluster.service.url, {"Authorization": f"Bearer {TOKEN}"}
    async with (
        browsing(tmp_path / "profile") as browser,
        aiohttp.ClientSession(url, headers=headers) as http,
    ):
        await browser.call("/url", url=url.replace("//", "//anyone:open%3Asesame@"))
        empty = await look(lambda page, _: page["requests"] == "0")
        assert (empty["plain"], empty["clients"], empty["slots"]) == ("no requests", [], [])

        await cluster.join(CLIENT)
        data = cluster.write(FILE)
        contents = await cluster.warm(count=3, files=3)
        assert await cluster.members[0].fetch(FILE) == data
        await cluster.settled()
        await eventually(lambda: cluster.origin.counts.plain_cache == 4 * CHUNK)
        cold = await look(agrees)
        assert cold["unicast"].endswith("% more")  # nothing but misses, and their headers
        assert cold["red"][-2:] == ["Overhead", "Saved on the link"]
        assert "plain caches would have sent less" in cold["parts-note"]
        assert cold["tiers"][1] == ["Shares", "", "4", "96.0 KiB", "1.2%"]
        assert cold["colour"] == "figure bad"
        assert (cold["clients"][0][1], cold["slots"][0][1], cold["markup"]) == (CLIENT, FILE, 0)
        assert cold["sites"][0][:3] == [CLIENT, "connected", "48.0 KiB"]
        assert (cold["present"], cold["all"][0][2]) == ("4 of 4", "192.0 KiB")
        assert [FILE, "", "48.0 KiB"] in cold["files"]
        assert cold["link"].endswith("% full") and "of 50.0 Mbit/s" in cold["link-note"]

        for _ in range(5):
            names = zip(cluster.members, ["0", "1", "2", FILE], strict=True)
            fetches = [member.fetch(name) for member, name in names]
            assert await asyncio.gather(*fetches) == [*contents, data]
        # Of the 20 requests, three were a client's first for its file.
        await eventually(lambda: cluster.origin.counts.plain_cache == 7 * CHUNK)
        warm = await look(lambda page, status: agrees(page, status) and all(page["heights"]))
        assert (cold["requests"], warm["requests"]) == ("4", "24")
        assert warm["parts"][0] == ["Plain hits", "", "816.0 KiB", "70.8%"]
        assert "Overhearing" in warm["red"] and "Without XOR" in warm["parts-note"]
        assert warm["unicast"].endswith("% less")
        assert f"for {format_size(24 * CHUNK)} in" in warm["unicast-note"]
        assert set(warm["loaded"]) == {url.removeprefix("http://")}
        assert await browser.errors() == []

        for member in cluster.members:
            await member.stop()
        await cluster.stop()
        assert "unreachable" in (await look(lambda page, _: page["problem"]))["problem"]
        await cluster.start(fanout=FanOutOptions(), share=None)
        await look(lambda page, _: not page["problem"] and page["requests"] == "0")
        await cluster.join("cache-1")
        later = await look(lambda page, _: page["present"] == "1 of 4")
        assert [row[1][:10] for row in later["sites"]] == ["away since"] * 3 + ["connected"]
        assert CLIENT in later["present-note"]
        assert later["link"].endswith("bit/s") and "--link-rate" in later["day-note"]

        # Playback that any cache would have served by itself.
        cluster.origin.tallied(*cluster.origin.members, Tally(100 << 20, 0, 0, 0))
        await look(lambda page, _: page["plain"] == "all hits")

        await cluster.driver.pushes.push([FILE], paths=[FILE], pin=True)
        pushed = await look(lambda page, _: "done" in str(page["pushes"]))
        [(label, state, sites)] = pushed["pushes"]
        assert (label, state, pushed["markup"]) == (FILE, "done · whole at 1 of 4", 0)
        assert sites[:2] == [[CLIENT, "away, 0%", "stuck"], ["cache-1", "100%", "complete"]]
        assert pushed["pins"] == [[FILE, "48.0 KiB"]]

        phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": True}
        command = "Emulation.setDeviceMetricsOverride"
        await browser.call("/goog/cdp/execute", cmd=command, params=phone)
        assert (await browser.run(READ))["overflow"] == 0


async def test_nothing_but_health_is_shown_without_the_token(cluster):
    await cluster.start(token=TOKEN)
    refused = ["", "Bearer", "Bearer open", "Basic !", "Basic é", f"Other {TOKEN}", TOKEN]
    refused += ["Basic b3BlbjpzZXNhbWU="]  # the user "open" with the password "sesame"
    admitted = [f"Bearer {TOKEN}", "Basic eDpvcGVuOnNlc2FtZQ=="]  # x:open:sesame
    async with aiohttp.ClientSession(cluster.service.url) as http:
        for path in ("/", "/-/", "/-/page.js", "/-/page.css", "/-/status", "/-/metrics"):
            for given in refused + admitted:
                response = await http.get(path, headers={"Authorization": given})
                assert response.status == (200 if given in admitted else 401), (path, given)
                assert "sesame" not in await response.text()
                if given in admitted:
                    policy = response.headers["Content-Security-Policy"]
                    assert policy.startswith("default-src 'none'")
                    assert not re.search(r"unsafe|\*|http", policy)
                else:
                    assert response.headers["WWW-Authenticate"].startswith("Basic ")
