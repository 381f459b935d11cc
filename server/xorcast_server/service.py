"""An origin that serves a folder until it is stopped."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import NamedTuple

from xorcast.errors import UserError
from xorcast.placement.layout import Placement
from xorcast.policy.cachelist import Entry
from xorcast.policy.directory import Directory
from xorcast.policy.schemes import SCHEMES
from xorcast_io import runtime
from xorcast_io.folders import default_folder
from xorcast_server.assembly import Access, running
from xorcast_server.core.errands import Upkeep
from xorcast_server.core.origin import Origin
from xorcast_server.core.regime import Regime
from xorcast_server.core.roster import Roster
from xorcast_server.core.scheduler import Timed
from xorcast_server.driver import Driver
from xorcast_server.files.catalog import Catalog
from xorcast_server.files.library import Folder
from xorcast_server.settings import INLINE_SIZE, ServeSettings
from xorcast_server.upkeep.library_size import FIRST_MEASURING, follow_library, measure_library
from xorcast_server.upkeep.prefetch import prefetch
from xorcast_server.upkeep.state import State
from xorcast_server.web.app import OriginApp

DRAIN_TIME = 5.0
_SAVE_INTERVAL = 2.0


class Service(NamedTuple):
    url: str
    driver: Driver
    app: OriginApp
    work: asyncio.Future[list[None]]  # ends only through a bug


def service_core(
    settings: ServeSettings,
    regime: Regime,
    listed: Iterable[Entry],
    last_id: int,
    seats: Mapping[bytes, int],
    now: float,
) -> Origin:
    """The core of a service, with the list and the seats that it had before a restart."""
    placement = Placement(regime.layout)
    placement.build_tables()
    directory = Directory(SCHEMES["coded-lrs"], placement, regime.capacity, listed, last_id)
    scheduler = Timed(settings.max_wait, directory, placement.chunk_size)
    upkeep = Upkeep(directory, scheduler, settings.prefetch)
    return Origin(regime, directory, scheduler, Roster(settings.clients, seats), upkeep, now)


@contextlib.asynccontextmanager
async def serving(settings: ServeSettings) -> AsyncIterator[Service]:
    """On exit, the requests that are already queued are still served."""
    root = Folder(settings.folder).root
    state_dir = settings.state_dir or default_folder("XDG_STATE_HOME", ".local/state", str(root))
    if root.is_relative_to(os.path.realpath(state_dir)):
        raise UserError("--state-dir cannot be the folder that is served, or one above it")
    secrets = [path for path in (settings.tls_key or settings.tls_cert, *settings.hidden) if path]
    folder = Folder(root, [state_dir, *secrets])
    access = Access(settings.listen, settings.fanout, settings.token, settings.tls())
    with contextlib.closing(State(state_dir)) as state:
        size = measure_library(folder, FIRST_MEASURING) if settings.share is None else 0
        state.begin(regime := settings.regime(state.regime, size))
        listed = [Entry(number, source.chunk, source) for number, source in state.sources.items()]
        origin = service_core(settings, regime, listed, state.last_id, state.seats, runtime.now())
        state.record({}, state.sources.keys() - origin.directory.entries.keys())
        catalog = Catalog(
            folder,
            settings.chosen_chunk_size,
            INLINE_SIZE,
            state.sources.values(),
            state.renewed,
            state.save_renewed,
        )
        async with running(origin, catalog, state.note, access) as (url, driver, app, driving):
            chores = [_keep_saving(state)]
            if settings.share is None:
                chores.append(follow_library(origin, folder, settings))
            if settings.prefetch:
                chores.append(prefetch(driver, folder))
            tasks = list(map(asyncio.create_task, chores))
            work = asyncio.gather(driving, *tasks)
            try:
                yield Service(url, driver, app, work)
                await _drain(driver)
            finally:
                await runtime.cancel(work, *tasks)


async def _keep_saving(state: State) -> None:
    while True:
        await asyncio.sleep(_SAVE_INTERVAL)
        state.flush()


async def _drain(driver: Driver) -> None:
    driver.origin.stopping()
    deadline, calm = runtime.now() + DRAIN_TIME, 0
    while calm < 3 and runtime.now() < deadline:  # a slot may be between queue and link
        unsent = driver.fanout.backlog or any(p.channel.backlog for p in driver.peers.values())
        calm = 0 if unsent or driver.origin.scheduler.askers else calm + 1
        await asyncio.sleep(0.03)
