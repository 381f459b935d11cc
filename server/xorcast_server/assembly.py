"""The one place where an origin is put together: for a service, a run and a test alike."""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from xorcast_io import runtime
from xorcast_io.fanout.base import PATIENCE
from xorcast_io.fanout.options import FanOutOptions
from xorcast_io.fanout.registry import make_fanout
from xorcast_io.listen import Address, listening
from xorcast_server.core.origin import Origin
from xorcast_server.driver import Driver, Journal
from xorcast_server.files.supply import Supply
from xorcast_server.web.admin.routes import Admin, AdminApi
from xorcast_server.web.app import OriginApp


class Access(NamedTuple):
    """How clients reach an origin."""

    listen: Address
    fanout: FanOutOptions
    token: str = ""
    tls: ssl.SSLContext | None = None
    patience: float = PATIENCE


class Running(NamedTuple):
    url: str
    driver: Driver
    app: OriginApp
    work: asyncio.Future[Any]  # ends only through a bug


@contextlib.asynccontextmanager
async def running(
    origin: Origin, catalog: Supply, journal: Journal, access: Access, admin: Admin | None = None
) -> AsyncIterator[Running]:
    news = asyncio.Event()
    fanout = make_fanout(access.fanout, access.listen.is_loopback, news.set, access.patience)
    driver = Driver(origin, catalog, fanout, journal, news, admin.orders if admin else None)
    app = OriginApp(driver, access.token)
    if admin:
        AdminApi(app.app, driver, admin)
    async with listening(app.app, access.listen, access.tls) as address:
        work = asyncio.create_task(driver.run())
        try:
            yield Running(f"{'https' if access.tls else 'http'}://{address}", driver, app, work)
        finally:
            await runtime.cancel(work)
