"""A viewer who follows a player's rules over real HTTP, and checks every byte."""

import asyncio
import contextlib
from pathlib import Path

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import Fetch, Outcome, Reader
from xorcast_lab.harness.viewing.adaptive.ladder import Ladder, segment_name
from xorcast_lab.harness.viewing.adaptive.rules import Download, Rules
from xorcast_lab.harness.viewing.adaptive.screen import Load, Screen, Seen

_GLANCE = 0.1  # seconds between two looks at a download


class ScriptedViewer:
    def __init__(self, endpoint: Endpoint, library: Path, ladder: Ladder, rules: Rules) -> None:
        self._reader = Reader(endpoint)
        self._library = library
        self._ladder = ladder
        self._rules = rules
        self._screen = Screen()

    async def watch(self, title: int, patience: float) -> Seen:
        """Until it has the last segment. What is in the buffer then plays without a stall."""
        with contextlib.closing(self._reader):
            try:
                async with asyncio.timeout(patience):
                    await self._watch(title, runtime.now())
            except (XorcastError, TimeoutError) as error:
                self._screen.seen.failure = str(error) or f"not over in {patience:g} s"
        return self._screen.seen

    async def _watch(self, title: int, began: float) -> None:
        rules, screen = self._rules, self._screen
        following, prefaced = 0, set[int]()
        _check(await self._reader.fetch(self._library, rules.entry(title)))
        while following < self._ladder.length:
            await asyncio.sleep(max(0, screen.buffered(runtime.now() - began) - rules.room))
            following, level = rules.choose(following, screen, runtime.now() - began)
            for name in () if level in prefaced else rules.preface(title, level):
                _check(await self._reader.fetch(self._library, name))
            prefaced.add(level)
            if download := await self._load(segment_name(title, level, following), level, began):
                rules.loaded(download)
                screen.add(following, level, now := runtime.now() - began)
                screen.seen.loads.append(
                    Load(
                        now,
                        following,
                        level,
                        download.first or 0.0,
                        download.seconds,
                        screen.buffered(now),
                        rules.estimate,
                    )
                )
                following += 1
            else:
                screen.seen.abandoned += 1

    async def _load(self, name: str, level: int, began: float) -> Download | None:
        """None if the player gave up. As in a browser, that closes the connection."""
        reader, size = self._reader, (self._library / name).stat().st_size
        asked = runtime.now()
        fetching = asyncio.create_task(reader.fetch(self._library, name))
        try:
            while True:
                await asyncio.wait([fetching], timeout=_GLANCE)
                now = runtime.now()
                head, first = (at and at - asked for at in (reader.answered, reader.flowing))
                download = Download(level, size, reader.right, head, first, now - asked)
                if fetching.done():
                    _check(fetching.result())
                    return download
                if self._rules.gives_up(download, self._screen, now - began):
                    return None
        finally:
            if not fetching.done():
                await runtime.cancel(fetching)
                reader.close()


def _check(fetch: Fetch) -> None:
    if fetch.outcome != Outcome.EXACT:
        raise XorcastError(str(fetch))
