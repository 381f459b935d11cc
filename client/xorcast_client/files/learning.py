"""Has the manifests that pass parsed for the guesser: each version once, and in a thread.

A short one takes no time to speak of. Long ones take turns, and their readers do not wait.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable
from datetime import UTC
from email.utils import parsedate_to_datetime
from math import inf
from typing import NamedTuple

from xorcast.chunks import digest_of
from xorcast.wire.http import Headers, header
from xorcast.wire.mounts import Map
from xorcast_client.guesses.guesser import Guesser, Manifest, parse_manifest
from xorcast_client.links.documents import followed
from xorcast_io import runtime

SHORT = 32 << 10  # bytes
MAX_LONG = 8  # that wait to be parsed; another is left until it passes again
MAX_PARSING = 256  # of any length


class _Job(NamedTuple):
    long: bool
    task: asyncio.Task[None]


class Learner:
    """`learned` is called whenever the guesser may have more to say."""

    def __init__(self, guesser: Guesser, learned: Callable[[], None]) -> None:
        self._guesser = guesser
        self._learned = learned
        self._jobs: dict[str, _Job] = {}  # by name
        self._long_turn = asyncio.Lock()

    @property
    def expects_news(self) -> bool:
        """Whether a manifest is being parsed of which no version is known."""
        return any(name not in self._guesser for name in self._jobs)

    async def learn(
        self, mounts: Map, name: str, version: str, body: bytes, headers: Headers
    ) -> None:
        version = f"{version or digest_of(body).hex()} {hash(mounts)}"
        now, long, date = runtime.now(), len(body) > SHORT, _server_time(headers)
        if self._guesser.confirm(name, version, date - now):
            return
        # One version at a time: a list that changes faster than it is parsed must still get in.
        if not (job := self._jobs.get(name)):
            waiting = sum(other.long for other in self._jobs.values())
            if len(self._jobs) >= MAX_PARSING or (long and waiting >= MAX_LONG):
                return
            task = asyncio.create_task(self._parse(mounts, name, version, body, date, now))
            job = self._jobs[name] = _Job(long, task)
        if not job.long:
            await asyncio.wait([job.task])

    def close(self) -> None:
        for job in self._jobs.values():
            job.task.cancel()

    async def _parse(
        self, mounts: Map, name: str, version: str, body: bytes, date: float, now: float
    ) -> None:
        try:
            async with self._long_turn if len(body) > SHORT else contextlib.nullcontext():
                manifest = await asyncio.to_thread(_parsed, mounts, name, body)
        finally:
            del self._jobs[name]
        if manifest and manifest.live and manifest.live.published is not None:
            date = max(date, manifest.live.published)
        skew = date - now if date > -inf else time.time() - runtime.now()
        self._guesser.learn(name, manifest, version, skew)
        self._learned()


def _parsed(mounts: Map, name: str, body: bytes) -> Manifest | None:
    return parse_manifest(name, followed(mounts, name, body))


def _server_time(headers: Headers) -> float:
    """What the server's clock shows at least, in seconds since 1970."""
    try:
        date = parsedate_to_datetime(header(headers, "date"))
    except (ValueError, OverflowError):
        return -inf
    age = header(headers, "age")
    stored = int(age) if age.isdecimal() and len(age) < 10 else 0
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp() + stored
