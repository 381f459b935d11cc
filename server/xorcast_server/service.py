"""An origin that serves a folder until it is stopped."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from typing import NamedTuple

from xorcast.errors import UserError
from xorcast_io import runtime
from xorcast_io.fanout.registry import make_fanout
from xorcast_io.folders import default_folder
from xorcast_io.listen import listening
from xorcast_server.core.roster import Roster
from xorcast_server.core.scheduler import Timed
from xorcast_server.files.catalog import Catalog
from xorcast_server.files.library import Folder
from xorcast_server.origin import Origin
from xorcast_server.settings import INLINE_SIZE, ServeSettings, measure_library
from xorcast_server.upkeep.keeper import Keeper, restore_directory
from xorcast_server.upkeep.state import State
from xorcast_server.web.app import OriginApp

DRAIN_TIME = 5.0
_FIRST_MEASURING = 2.0  # seconds that a start may spend adding up the library
_MEASURING = 10.0
_MEASURING_INTERVAL = 20.0


class Service(NamedTuple):
    url: str
    app: OriginApp
    work: asyncio.Future[list[None]]  # ends only through a bug


@contextlib.asynccontextmanager
async def serving(settings: ServeSettings) -> AsyncIterator[Service]:
    """On exit, the requests that are already queued are still served."""
    root = Folder(settings.folder).root
    state_dir = settings.state_dir or default_folder("XDG_STATE_HOME", ".local/state", str(root))
    if root.is_relative_to(os.path.realpath(state_dir)):
        raise UserError("--state-dir cannot be the folder that is served, or one above it")
    secrets = [path for path in (settings.tls_key or settings.tls_cert, *settings.hidden) if path]
    folder, tls = Folder(root, [state_dir, *secrets]), settings.tls()
    with contextlib.closing(State(state_dir)) as state:
        size = measure_library(folder, _FIRST_MEASURING) if settings.share is None else 0
        regime = settings.regime(state.regime, size)
        directory = restore_directory(regime, state)
        catalog = Catalog(folder, settings.chosen_chunk_size, state.renewed)
        catalog.remember(state.sources.values())
        catalog.on_renewal = state.save_renewed
        origin = Origin(
            catalog,
            directory,
            Timed(settings.max_wait),
            make_fanout(settings.fanout, settings.listen.is_loopback),
            Roster(settings.clients, state.seats),
            regime.epoch,
            settings.cache_size,
            INLINE_SIZE,
        )
        origin.steward = keeper = Keeper(origin, state, folder if settings.prefetch else None)

        async def follow_library() -> None:
            pause = _MEASURING_INTERVAL
            while settings.share is None:
                await asyncio.sleep(pause)
                began = runtime.now()
                size = await asyncio.to_thread(measure_library, folder, _MEASURING)
                pause = max(_MEASURING_INTERVAL, 200 * (runtime.now() - began))
                suited = await asyncio.to_thread(settings.regime, state.regime, size)
                keeper.next_regime = suited if suited.epoch != origin.epoch else None

        app = OriginApp(origin, settings.token)
        async with listening(app.app, settings.listen, tls) as address:
            tasks = [asyncio.create_task(job) for job in (origin.run(), follow_library())]
            work = asyncio.gather(*tasks)
            try:
                yield Service(f"{'https' if tls else 'http'}://{address}", app, work)
                await _drain(origin)
            finally:
                await runtime.cancel(work, *tasks)


async def _drain(origin: Origin) -> None:
    origin.draining = True
    deadline, calm = runtime.now() + DRAIN_TIME, 0
    while calm < 3 and runtime.now() < deadline:  # a slot may be between queue and link
        unsent = origin.fanout.backlog or any(p.channel.backlog for p in origin.peers.values())
        calm = 0 if unsent or origin.scheduler.askers else calm + 1
        await asyncio.sleep(0.03)
