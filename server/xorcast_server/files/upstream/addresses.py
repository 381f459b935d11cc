"""The addresses of upstream servers. A name that the operator did not write must have public ones.

Whoever owns a name below a wildcard chooses its addresses, and may change them between two
questions. So they are checked here, where the connector gets those that it connects to.
"""

import asyncio
import socket
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from aiohttp.abc import AbstractResolver, ResolveResult

from xorcast.errors import ForbiddenError, UnavailableError

MAX_LOOKUPS = 64  # at once, of names that the operator did not write; as many again for the others

_UNICAST = ip_network("2000::/3")
_NAT64 = ip_network("64:ff9b::/96")
# Only later Pythons know the first. The second is how a cloud's machines reach their host.
_NOT_PUBLIC = ip_network("192.0.0.0/24"), ip_network("168.63.129.16/32")


def is_public(text: str) -> bool:
    """An IPv6 address that carries one of IPv4 is judged by that."""
    address = ip_address(text)
    if isinstance(address, IPv6Address):
        translated = IPv4Address(address.packed[-4:]) if address in _NAT64 else None
        if not (carried := address.ipv4_mapped or address.sixtofour or translated):
            return address in _UNICAST and address.is_global and not address.teredo
        address = carried
    special = address.is_multicast or any(address in network for network in _NOT_PUBLIC)
    return address.is_global and not special


class Resolver(AbstractResolver):
    """It has threads of its own, so a silent name server delays no other mount and no disk."""

    def __init__(self, is_named: Callable[[str, int], bool]) -> None:
        self._is_named = is_named
        self._threads = ThreadPoolExecutor(2 * MAX_LOOKUPS, "resolver")
        self._unnamed: set[Future[list[ResolveResult]]] = set()

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        if self._is_named(host, port):
            return await asyncio.wrap_future(self._threads.submit(_look_up, host, port, family))
        self._unnamed = {lookup for lookup in self._unnamed if not lookup.done()}
        if len(self._unnamed) >= MAX_LOOKUPS:
            raise UnavailableError(f"the origin is already looking up {MAX_LOOKUPS} hosts")
        self._unnamed.add(lookup := self._threads.submit(_look_up, host, port, family))
        found = await asyncio.wrap_future(lookup)
        if not all(is_public(one["host"]) for one in found):
            raise ForbiddenError(
                f"{host} has an address that is not public, so no wildcard allows it: "
                "name it in full with --allow-host"
            )
        return found

    async def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def _look_up(host: str, port: int, family: socket.AddressFamily) -> list[ResolveResult]:
    numeric = socket.AI_NUMERICHOST | socket.AI_NUMERICSERV
    try:
        found = socket.getaddrinfo(host, port, family, socket.SOCK_STREAM, 0, socket.AI_ADDRCONFIG)
    except UnicodeError:
        raise socket.gaierror(socket.EAI_NONAME, "no host can have its name") from None
    return [
        ResolveResult(
            hostname=host,
            host=f"{place[0]}%{place[3]}" if len(place) == 4 and place[3] else str(place[0]),
            port=port,
            family=kind,
            proto=protocol,
            flags=numeric,
        )
        for kind, _, protocol, _, place in found
    ]
