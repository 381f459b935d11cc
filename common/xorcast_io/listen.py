"""Serving an aiohttp application on an address."""

import contextlib
import errno
import ipaddress
import os
import socket
import ssl
from collections.abc import AsyncIterator
from typing import NamedTuple

from aiohttp import web

from xorcast.errors import UserError


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, colon, port = text.strip().rpartition(":")
        if not (colon and port.isascii() and port.isdigit() and int(port[:6]) <= 65535):
            raise UserError(f"cannot read the address {text!r}: write it like 127.0.0.1:8470")
        return cls(host.strip("[]") or "0.0.0.0", int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@contextlib.asynccontextmanager
async def listening(
    app: web.Application, address: Address, tls: ssl.SSLContext | None = None, drain: float = 2.0
) -> AsyncIterator[Address]:
    """Yields the address with its real port. On exit, responses get `drain` seconds to end."""
    runner = web.AppRunner(
        app, access_log=None, handler_cancellation=True, shutdown_timeout=drain / 2
    )
    await runner.setup()
    try:
        try:
            await _site(runner, address, tls).start()
        except (OSError, UnicodeError) as error:
            raise UserError(f"cannot listen on {address}: {_explain(error)}") from None
        yield address._replace(port=runner.addresses[0][1])
    finally:
        await runner.cleanup()


def _site(runner: web.AppRunner, address: Address, tls: ssl.SSLContext | None) -> web.BaseSite:
    if address.host == "::" and socket.has_dualstack_ipv6():  # asyncio would refuse IPv4
        both = socket.create_server(address, family=socket.AF_INET6, dualstack_ipv6=True)
        return web.SockSite(runner, both, ssl_context=tls, backlog=1024)
    return web.TCPSite(runner, *address, ssl_context=tls, backlog=1024)


def _explain(error: Exception) -> str:
    number = getattr(error, "errno", None) or 0
    if number == errno.EADDRINUSE:
        return "the port is in use"
    return os.strerror(number) if number > 0 else "this machine has no such address"
