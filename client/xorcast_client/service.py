"""A client that offers the origin's files over HTTP until it is stopped."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Collection
from pathlib import Path
from typing import NamedTuple

from xorcast.errors import UserError
from xorcast_client.assembly import assembled
from xorcast_client.gateway import access, cors
from xorcast_client.gateway.app import Gateway
from xorcast_client.link.contact import Contact
from xorcast_io import runtime
from xorcast_io.folders import default_folder
from xorcast_io.listen import Address, listening

DEFAULT_LISTEN = Address("127.0.0.1", 8480)
DRAIN_TIME = 10.0
MAX_CACHE_SIZE = 1 << 50
_FIRST_CONTACT = 2.0  # seconds that the announcement waits for the origin to refuse us


class Service(NamedTuple):
    url: str
    cache_dir: Path
    gateway: Gateway
    work: asyncio.Future[None]  # ends only if the origin refuses the first contact, or by a bug


@contextlib.asynccontextmanager
async def serving(
    contact: Contact,
    listen: Address | None = None,
    cache_dir: Path | None = None,
    announce: Callable[[Service], None] | None = None,
    allow_origins: Collection[str] = (),
    look_ahead: bool = True,
    access_log: Callable[[str], None] | None = None,
    cache_size: int | None = None,
) -> AsyncIterator[Service]:
    """`announce` is called once the origin has let us in or proved to be down.

    On exit, open responses get DRAIN_TIME to finish.
    """
    if not 0 <= (cache_size or 0) <= MAX_CACHE_SIZE:
        raise UserError(f"--cache-size must be from 0 to {MAX_CACHE_SIZE:,} bytes")
    listen = listen or DEFAULT_LISTEN
    cache_dir = cache_dir or default_folder("XDG_CACHE_HOME", ".cache", f"{contact.url} {listen}")

    async def after_first_contact(service: Service) -> None:
        await runtime.wait(files.connection.news, _FIRST_CONTACT)
        if announce and not service.work.done():
            announce(service)

    # The link closes last, since the open responses need it.
    async with assembled(
        contact, cache_dir, look_ahead=look_ahead, catalogued=True, cache_size=cache_size
    ) as files:
        gateway = Gateway(files)
        if access_log:
            gateway.app.middlewares.insert(0, access.Lines(access_log).record)
        cors.allow(gateway.app, allow_origins)
        async with listening(gateway.app, listen, drain=DRAIN_TIME) as address:
            service = Service(f"http://{address}", cache_dir, gateway, files.connect())
            announcing = asyncio.create_task(after_first_contact(service))
            try:
                yield service
            finally:
                await runtime.cancel(announcing)
