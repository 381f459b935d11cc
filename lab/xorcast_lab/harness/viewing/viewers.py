"""Viewers that follow their scripts in real time, and check every byte."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from xorcast_io import runtime
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import Outcome, Reader
from xorcast_lab.harness.viewing.playback import Playback
from xorcast_lab.harness.viewing.scripts import Script


@dataclass
class Viewing:
    """What one viewer saw. Times are seconds, and None where the player does not tell."""

    served: int = 0
    seconds: float = 0.0  # from its start to its last byte
    first_frame: float | None = None
    stalled: float | None = None
    jump_waits: list[float] = field(default_factory=list)
    failure: str = ""


async def watch_all(
    endpoints: Sequence[Endpoint],
    library: Path,
    scripts: Sequence[Script],
    until_stall: bool = False,
    fetched: Callable[[int, str], object] = lambda viewer, name: None,
) -> list[Viewing]:
    """A viewer gives up at its first fault. With `until_stall`, all do at anyone's first stall."""
    began, viewings = runtime.now(), [Viewing() for _ in scripts]

    async def watch(viewer: int, script: Script, seen: Viewing) -> None:
        playback = Playback(began + script.start)
        with contextlib.closing(Reader(endpoints[viewer])) as reader:
            for step in script.steps:
                await asyncio.sleep(max(0.0, playback.due(step) - runtime.now()))
                if until_stall and any(other.stalled for other in viewings):
                    return
                playback.asked(step, runtime.now())
                for name in step.names:
                    fetch = await reader.fetch(library, name)
                    seen.served += fetch.size
                    if fetch.outcome != Outcome.EXACT:
                        seen.failure = str(fetch)
                        return
                    fetched(viewer, name)
                playback.arrived(step, runtime.now())
                seen.seconds = runtime.now() - began - script.start
                seen.first_frame, seen.stalled = playback.first_frame, playback.stalled
                seen.jump_waits = playback.jump_waits

    await asyncio.gather(*map(watch, range(len(scripts)), scripts, viewings))
    return viewings
