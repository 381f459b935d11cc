"""Headless Chromium, driven by plain WebDriver calls. It can reach nothing but 127.0.0.1."""

import asyncio
import base64
import contextlib
import os
import re
import shutil
import signal

import aiohttp

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser:
    def __init__(self, http):
        self._http, self._path = http, "/session"

    async def start(self, profile):
        flags = [*FLAGS, f"--user-data-dir={profile}"]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")
        wanted = {
            "goog:chromeOptions": {"binary": CHROMIUM, "args": flags},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        }
        session = await self.call("", capabilities={"alwaysMatch": wanted})
        self._path += f"/{session['sessionId']}"

    async def call(self, path, method="POST", **body):
        async with self._http.request(method, self._path + path, json=body) as response:
            value = (await response.json())["value"]
            assert response.ok, value
            return value

    async def run(self, script):
        return await self.call("/execute/sync", script=script, args=[])

    async def errors(self):
        """What the console has shown since the last call, breaches of the CSP included."""
        return [entry["message"] for entry in await self.call("/se/log", type="browser")]

    async def screenshot(self):
        return base64.b64decode(await self.call("/screenshot", "GET"))


@contextlib.asynccontextmanager
async def browsing(profile):
    driver = await asyncio.create_subprocess_exec(
        DRIVER, "--port=0", stdout=asyncio.subprocess.PIPE, start_new_session=True
    )
    try:
        port = None
        while not port:
            line = await driver.stdout.readline()
            assert line, "chromedriver did not start"
            port = re.search(rb"successfully on port (\d+)", line)
        async with aiohttp.ClientSession(f"http://127.0.0.1:{int(port[1])}") as http:
            browser = Browser(http)
            await browser.start(profile)
            yield browser
            await browser.call("", "DELETE")
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(driver.pid, signal.SIGKILL)  # the browser is in the driver's group
        await driver.wait()
