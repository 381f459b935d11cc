"""Real hls.js and dash.js, each in a headless Chromium beside its cache.

The page comes through the cache, so that the video has its origin and the player may read the
browser's own timings. Its scripts come from a desk on the same loopback, and cost the link nothing.
"""

import asyncio
import contextlib
import itertools
import os
import shutil
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

from aiohttp import web

from xorcast.errors import UserError, XorcastError
from xorcast_lab.harness.places import LOOPBACK, Endpoint
from xorcast_lab.harness.processes import Children, find_program
from xorcast_lab.harness.scratch import scratch_folder
from xorcast_lab.harness.viewing.adaptive.ladder import SEGMENT_TIME
from xorcast_lab.harness.viewing.adaptive.screen import LEAST_STALL, Load, Seen

PAGE_NAME = "player.html"
PAGE = """<!doctype html><link rel="icon" href="data:,"><video muted autoplay></video><script>
for (const name of ["player.js", "page.js"])
  document.write(`<script src="http://127.0.0.1:${+location.hash.slice(1)}/${name}"><\\/script>`);
</script>
"""
_SCRIPTS = {"hls.js": "hls.min.js", "dash.js": "dash.all.min.js"}
_FETCHED = Path(__file__).parents[5] / ".fetched"
_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--disable-dev-shm-usage"),
    *("--no-first-run", "--no-proxy-server", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--autoplay-policy=no-user-gesture-required"),
    f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}",
    "--remote-debugging-port=0",  # without it, a headless browser ends once its page has loaded
)
_START_TIME = 120.0
_ANYONE = {"Access-Control-Allow-Origin": "*"}


def _find_chromium() -> str:
    """The build without a user interface takes far less of the processor."""
    return shutil.which("chromium-headless-shell") or find_program("chromium", "chromium")


def find_player(name: str) -> Path:
    _find_chromium()
    if not (script := _FETCHED / _SCRIPTS[name]).is_file():
        raise UserError(f"{name} is missing: in a clone, run make {name.replace('.', '-')}")
    return script


def seen_in(log: dict[str, Any]) -> Seen:
    """From the page's log."""
    levels: dict[int, int] = {}
    for position, load in log["loads"]:
        if load["number"] not in levels or position <= load["number"] * SEGMENT_TIME:
            levels[load["number"]] = load["level"]
    first_frame, stalls = _pauses(log["positions"])
    loads = [Load(**load) for _, load in log["loads"]]
    played = [levels[number] for number in sorted(levels)]
    return Seen(first_frame, stalls, played, loads, log["abandoned"], log["failure"])


def _pauses(positions: Sequence[Sequence[float]]) -> tuple[float | None, list[float]]:
    """Between two looks that found the picture moved on, the time that it did not play."""
    moved = [after for before, after in itertools.pairwise(positions) if after[1] > before[1]]
    if not moved:
        return None, []
    lost = [(b[0] - a[0]) - (b[1] - a[1]) for a, b in itertools.pairwise(moved)]
    return moved[0][0] - moved[0][1], [seconds for seconds in lost if seconds >= LEAST_STALL]


class Browser:
    """The desk's side of one page."""

    def __init__(self, script: Path, library: Path) -> None:
        loop = asyncio.get_running_loop()
        self.ready = asyncio.Event()
        self._entry: asyncio.Future[str] = loop.create_future()
        self._log: asyncio.Future[dict[str, Any]] = loop.create_future()
        self._files = {"/player.js": script, "/page.js": Path(__file__).with_name("page.js")}
        for path in (library / "title00").rglob("*.*"):  # for the page's rehearsal
            self._files[f"/library/{path.relative_to(library)}"] = path

    async def watch(self, entry: str, patience: float) -> Seen:
        self._entry.set_result(entry)
        try:
            async with asyncio.timeout(patience):
                return seen_in(await self._log)
        except TimeoutError:
            return Seen(failure=f"{entry}: not over in {patience:g} s")

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if path := self._files.get(request.path):
            return web.FileResponse(path, headers=_ANYONE)
        if request.path == "/start":
            self.ready.set()
            return web.Response(text=await self._entry, headers=_ANYONE)
        if request.path == "/log" and not self._log.done():
            self._log.set_result(await request.json())
        return web.Response(headers=_ANYONE)


@contextlib.asynccontextmanager
async def open_browser(player: str, endpoint: Endpoint, library: Path) -> AsyncIterator[Browser]:
    """Yields once the page has loaded its player, and tried it."""
    browser = Browser(find_player(player), library)
    async with contextlib.AsyncExitStack() as stack:
        desk = stack.enter_context(await endpoint.place.new_socket())
        desk.bind((LOOPBACK, 0))
        runner = web.ServerRunner(web.Server(browser.answer), shutdown_timeout=0.1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, desk).start()
        profile = await stack.enter_async_context(scratch_folder())
        # A testbed without root maps its user to root, too.
        as_root = os.geteuid() == 0 or bool(endpoint.place.prefix)
        command = [
            *(*endpoint.place.prefix, "env", f"TMPDIR={profile}"),
            *(_find_chromium(), *_FLAGS, f"--user-data-dir={profile}"),
            *(["--no-sandbox"] if as_root else []),
            f"http://{endpoint.address}/{PAGE_NAME}#{desk.getsockname()[1]}",
        ]
        await (await stack.enter_async_context(Children())).start_program("chromium", command)
        try:
            async with asyncio.timeout(_START_TIME):
                await browser.ready.wait()
        except TimeoutError:
            raise XorcastError(f"Chromium did not load {player} in {_START_TIME:g} s") from None
        yield browser
