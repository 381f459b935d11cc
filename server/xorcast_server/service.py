"""An origin that serves its library until it is stopped."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Mapping
from functools import partial

from xorcast.placement.layout import Placement
from xorcast.policy.directory import Directory, Start
from xorcast.policy.entry import Entry
from xorcast.policy.layouts import OWN_STEPS
from xorcast.policy.schemes import SCHEMES
from xorcast.policy.shelf import WORKING_SET
from xorcast_io import runtime
from xorcast_server.assembly import Access, Running, running
from xorcast_server.core import actions
from xorcast_server.core.accounts import Accounts
from xorcast_server.core.errands import Upkeep
from xorcast_server.core.origin import Origin
from xorcast_server.core.pushes.book import Book
from xorcast_server.core.pushes.model import Stored, pinned_digests
from xorcast_server.core.regime import Regime
from xorcast_server.core.roster import Roster
from xorcast_server.core.scheduler import Timed
from xorcast_server.driver import Driver
from xorcast_server.files.compressing import Compressing
from xorcast_server.settings import INLINE_SIZE, ServeSettings
from xorcast_server.upkeep.libraries import Library
from xorcast_server.upkeep.logbook import Logbook
from xorcast_server.upkeep.order_book import OrderBook
from xorcast_server.upkeep.shelf_news import tell_progress, warn_if_out_of_reach
from xorcast_server.upkeep.state import WRITE_INTERVAL, State
from xorcast_server.upkeep.tenure import Tenure
from xorcast_server.web.admin.guard import Guard
from xorcast_server.web.admin.routes import Admin

log = logging.getLogger("xorcast.origin")

DRAIN_TIME = 5.0
_SAVE_INTERVAL = 2.0
_SAVES_FOR_COUNTS = 30


def service_core(
    settings: ServeSettings,
    regime: Regime,
    start: Start,
    seats: Mapping[bytes, int],
    now: float,
    accounts: Accounts | None = None,
    pushes: Stored | None = None,
    positions: Mapping[int, actions.Position] | None = None,
) -> Origin:
    """The core of a service, with the list and the seats that it had before a restart."""
    scheme, founding = SCHEMES[settings.chosen_scheme], Placement(regime.layout)
    pinned = pinned_digests(pushes := pushes or Stored(), regime.cache_size)
    listed = sorted(start.listed, key=lambda entry: entry.chunk.digest in pinned)  # the last stay
    start = start._replace(listed=listed, express=True)
    directory = Directory(scheme, founding, regime.cache_size, start)
    for placement in directory.layouts.placements.values():
        placement.build_tables()
    scheduler = Timed(settings.max_wait, directory, founding.chunk_size)
    upkeep = Upkeep(directory, scheduler, settings.prefetch)
    roster = Roster(directory.aim.seats, seats, grows=settings.clients is None)
    book = Book(directory, regime.cache_size, INLINE_SIZE, pushes)
    return Origin(regime, directory, scheduler, roster, upkeep, now, accounts, book, positions)


def _resume(
    settings: ServeSettings, state: State, library: Library, accounts: Accounts | None = None
) -> Origin:
    """It writes nothing, so a start that fails later has given nothing up."""
    kept = settings.keeps(state.regime)
    measures = settings.follows_library or (settings.share is None and not kept)
    size = library.size() if measures else 0
    start = Start(last_id=state.last_id, aim=settings.aim(state.aim, size))
    holders = state.holders.take_loaded()
    if kept:
        listed = [
            Entry(i, one.source.chunk, *one, holders=holders.get(i, 0))
            for i, one in state.listed.items()
        ]
        start = start._replace(
            listed=listed, layouts=state.layouts, counts=state.counts, worth=state.worth
        )
    elif state.listed or state.shelf.totals:
        log.warning("--chunk-size has changed, so the caches will fill anew")
    if not kept:
        state.give_up_shelf()
    positions, owed = state.positions.take_loaded(kept, state.exact)
    start = start._replace(shelf=state.shelf, cleared=state.holders.cleared, owed=owed)
    start = start._replace(working_set=WORKING_SET)
    regime = settings.regime(state.regime, size)
    stored = state.seats, runtime.now(), accounts, state.pushes, positions
    return service_core(settings, regime, start, *stored)


@contextlib.asynccontextmanager
async def serving(settings: ServeSettings) -> AsyncIterator[Running]:
    """On exit, the requests that are already queued are still served."""
    library = Library(settings)
    access = Access(settings.listen, settings.fanout, settings.token, settings.tls())
    async with contextlib.AsyncExitStack() as stack:
        state = stack.enter_context(contextlib.closing(State(library.state_dir)))
        tenure = stack.enter_context(contextlib.closing(Tenure()))
        rate = settings.fanout.link_rate and settings.fanout.link_rate / 8
        logbook = stack.enter_context(contextlib.closing(Logbook(library.state_dir, rate)))
        origin = _resume(settings, state, library, logbook.accounts)
        directory = origin.directory
        plain = await stack.enter_async_context(library.opened(origin, state))
        catalog = Compressing(plain, (entry.source for entry in directory.entries.values()))
        journal = partial(_note, state)
        unlisted = state.listed.keys() - directory.entries.keys()
        tenure.review(directory.holdings.listings, {})
        book = stack.enter_context(contextlib.closing(OrderBook(library.state_dir)))
        admin = Admin(Guard(settings.admin_token, settings.trusts_loopback), book.log, book.save)
        async with running(origin, catalog, journal, access, admin) as (url, driver, app, driving):
            state.begin(origin.regime, directory.aim, directory.layouts.known)
            state.record({}, unlisted)
            chores = [_keep_saving(state, origin), _keep_tenure(tenure, origin), logbook.keep()]
            warn_if_out_of_reach(directory, settings.cache_size, library.state_dir)
            chores.append(tell_progress(directory))
            tasks = list(map(asyncio.create_task, chores + library.chores(driver)))
            work = asyncio.gather(driving, *tasks)
            try:
                yield Running(url, driver, app, work)
                await _drain(driver)
            finally:
                await runtime.cancel(work, *tasks)
                logbook.save()
                state.note(origin.unsaved())
                driver.pushes.flush(last=True)
                state.save_counts(directory.counts())
                state.save_worth(directory.worth())


def _note(state: State, action: actions.Note | actions.Read) -> None:
    state.note(action)
    if isinstance(action, actions.SaveAim):
        log.info(
            "now a share of %.1f%% for %d seats, and own parts of %.1f%%: %s",
            100 * action.share,
            action.aim.seats,
            100 * action.aim.own / OWN_STEPS,
            "; ".join(action.reasons),
        )


async def _keep_saving(state: State, origin: Origin) -> None:
    directory = origin.directory
    while True:
        for _ in range(_SAVES_FOR_COUNTS):
            for _ in range(round(_SAVE_INTERVAL / WRITE_INTERVAL)):
                await asyncio.sleep(WRITE_INTERVAL)
                state.note(origin.unsaved())
                if state.behind:
                    state.flush()
            state.flush()
            state.save_worth(directory.worth())
        state.save_counts(await asyncio.to_thread(directory.counts))


async def _keep_tenure(tenure: Tenure, origin: Origin) -> None:
    while True:
        await asyncio.sleep(_SAVE_INTERVAL)
        tenure.review(origin.directory.holdings.listings, origin.members)


async def _drain(driver: Driver) -> None:
    driver.origin.stopping()
    deadline, calm = runtime.now() + DRAIN_TIME, 0
    while calm < 3 and runtime.now() < deadline:  # a slot may be between queue and link
        unsent = driver.fanout.backlog or any(p.channel.backlog for p in driver.peers.values())
        calm = 0 if unsent or driver.relays or driver.origin.scheduler.askers else calm + 1
        await asyncio.sleep(0.03)
