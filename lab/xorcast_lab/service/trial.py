"""A bounded load on a service that is already running, and what it cost on the origin's link."""

import asyncio
import contextlib
import json
import random
import socket
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from xorcast.errors import UnavailableError, UserError, XorcastError
from xorcast.limits import MAX_CLIENTS
from xorcast_client.connection import CONNECT_TIME, Contact
from xorcast_client.origin_status import fetch_status
from xorcast_fanout import runtime
from xorcast_fanout.listen import Address
from xorcast_lab.service.load import Outcome, Reader, faults, read_all
from xorcast_lab.service.places import Endpoint, Place
from xorcast_server.library import Folder

MAX_REQUESTS = 1_000_000  # of all readers together
MAX_FILES = 1_000_000
_QUIET_TIME = 1.5  # longer than the origin waits between looks for missing shares
_POLL = 0.25


@dataclass(frozen=True)
class TrialSettings:
    library: Path
    gateways: Sequence[Address]  # a host name stands for all of its addresses
    clients: int = 1  # gateways to wait for
    requests: int = 32  # of each reader
    wait: float = 120.0
    seed: int = 1
    expect: str = ""  # the transport that every client must be on

    def __post_init__(self) -> None:
        if not 1 <= self.clients <= MAX_CLIENTS:
            raise UserError(f"--clients must be from 1 to {MAX_CLIENTS:,}, not {self.clients}")
        if self.requests < 1:
            raise UserError(f"--requests must be at least 1, not {self.requests}")


class Reading(NamedTuple):
    """What a trial needs of the origin's status."""

    wire: int
    sent: int  # the part of `wire` that stands still on an idle link
    requested: int
    fallbacks: int
    cache_size: int
    transports: dict[str, int]  # how many clients are on each


@dataclass(frozen=True)
class Trial:
    gateways: int
    transports: dict[str, int]
    fallbacks: int
    requests: int
    exact: int
    seconds: float
    delivered: int  # bytes of exact files
    plain_caches: int  # what caches of the same size that hold whole files would fetch, on average
    wire: int
    wire_before: int  # since the origin's start: filling the caches, and earlier readers
    saving: float | None  # 1 - wire ÷ delivered; None if anything failed
    failures: list[str]


async def run_trial(origin: Contact, settings: TrialSettings) -> Trial:
    endpoints = await _find(origin, settings)
    if len(endpoints) * settings.requests > MAX_REQUESTS:
        raise UserError(f"--requests: at most {MAX_REQUESTS:,} for all gateways together")
    sizes = _list(settings.library)
    rng, names = random.Random(settings.seed), sorted(sizes)
    sequences = [rng.choices(names, k=settings.requests) for _ in endpoints]
    before, began = await _settle(origin, settings.wait), runtime.now()
    try:
        fetches = await read_all(endpoints, settings.library, sequences)
    except OSError as error:
        raise UserError(f"cannot read {error.filename!r}: {error.strerror}") from None
    seconds = runtime.now() - began
    # Shares that the load leaves the origin to send belong to its cost.
    after = await _settle(origin, settings.wait)
    exact = [fetch.size for fetch in fetches if fetch.outcome == Outcome.EXACT]
    delivered, wire = sum(exact), after.wire - before.wire
    failures = faults(fetches) + audit(before, after, delivered, settings.expect)
    # All files are equally likely, so no choice of what to keep does better than any other.
    missed = max(0.0, 1 - after.cache_size / sum(sizes.values()))
    return Trial(
        gateways=len(endpoints),
        transports=after.transports,
        fallbacks=after.fallbacks - before.fallbacks,
        requests=len(endpoints) * settings.requests,
        exact=len(exact),
        seconds=seconds,
        delivered=delivered,
        plain_caches=round(delivered * missed),
        wire=wire,
        wire_before=before.wire,
        saving=1 - wire / delivered if delivered and not failures else None,
        failures=failures,
    )


def audit(before: Reading, after: Reading, delivered: int, expect: str) -> list[str]:
    """Why the origin's count cannot be taken for the cost of what was delivered."""
    if after.wire < before.wire or after.requested - before.requested < delivered:
        return ["this origin did not count all that was read: it restarted, or is not theirs"]
    if expect and (strays := sum(after.transports.values()) - after.transports.get(expect, 0)):
        return [f"{strays} of the clients are not on {expect}: the origin's log says why"]
    if expect and after.fallbacks > before.fallbacks:
        return [f"a client left {expect} during the load: the origin's log says why"]
    return []


def _list(library: Path) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for name, size in Folder(library).walk():
        if not name.startswith("-/"):  # a gateway keeps that for its own pages
            sizes[name] = size
        if len(sizes) > MAX_FILES:
            raise UserError(f"the library may hold at most {MAX_FILES:,} files")
    if not any(sizes.values()):
        raise UserError(f"there is nothing to read in {str(library)!r}")
    return sizes


async def _find(origin: Contact, settings: TrialSettings) -> list[Endpoint]:
    """Waits, because containers start in any order."""
    deadline = runtime.now() + settings.wait
    while True:
        try:
            await _read(origin)
            found = await _resolve(settings.gateways)
            if len(found) < settings.clients:
                raise UnavailableError(f"found {len(found)} of {settings.clients} gateways")
            for endpoint in found:
                with contextlib.closing(Reader(endpoint, CONNECT_TIME)) as reader:
                    await reader.page("-/health")
            return found
        except XorcastError as error:
            if isinstance(error, UserError) or runtime.now() >= deadline:
                raise
        await asyncio.sleep(2 * _POLL)


async def _resolve(gateways: Sequence[Address]) -> list[Endpoint]:
    found: set[Address] = set()
    for host, port in gateways:
        try:
            answers = await asyncio.to_thread(socket.getaddrinfo, host, port, socket.AF_INET)
        except (OSError, UnicodeError):
            raise UnavailableError(f"the gateway {host!r} has no IPv4 address") from None
        found |= {Address(str(answer[4][0]), port) for answer in answers}
    return [Endpoint(address, Place()) for address in sorted(found)]


async def _settle(origin: Contact, limit: float) -> Reading:
    """Until the link is idle. If it never is, the other traffic counts against the saving."""
    reading = await _read(origin)
    began = changed = runtime.now()
    while runtime.now() < min(changed + _QUIET_TIME, began + limit):
        await asyncio.sleep(_POLL)
        last, reading = reading, await _read(origin)
        if (reading.sent, reading.transports) != (last.sent, last.transports):
            changed = runtime.now()
    return reading


async def _read(origin: Contact) -> Reading:
    body = await fetch_status(origin)
    try:
        status = json.loads(body)
        totals = {kind: int(count) for kind, count in status["totals"].items()}
        return Reading(
            totals["wire"],
            totals["payload"] + totals["catch_up"] + totals["repair"],
            totals["requested"],
            int(status["fallbacks"]),
            int(status["cache_size"]),
            dict(Counter(str(client["transport"]) for client in status["clients"])),
        )
    except (ValueError, LookupError, TypeError, AttributeError):
        raise UserError(f"{origin.url} is not an xorcast origin") from None
