"""One response of the server, with what the redirects before it mean for it."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from email.utils import formatdate
from typing import NamedTuple

import aiohttp

from xorcast.wire.caching import FOREVER
from xorcast.wire.http import Headers, apart_from, end_to_end, names_in, only, received
from xorcast_server.files.upstream import controls, rules
from xorcast_server.files.upstream.connections import Lease
from xorcast_server.files.upstream.endings import WatchedResponse
from xorcast_server.files.upstream.path_rules import Terms
from xorcast_server.files.upstream.rules import UNKNOWN

PERMANENT, TEMPORARY = (301, 308), (302, 303, 307)
# About the server and not the file, or for the gateway to decide.
_NOT_PASSED = ("server", "alt-svc", "strict-transport-security")
_CORS = "access-control-"


@dataclass
class Traffic:
    requests: int = 0
    bytes: int = 0  # of bodies
    errors: int = 0  # no answer, one with a status from 500 on, or a body that was cut short
    last_error: str | None = None


class Exchange(NamedTuple):
    """How a response came about."""

    url: str
    sent: Headers
    asked_at: float
    lease: Lease
    terms: Terms
    foreign: bool  # it is not below the mount's URL
    traffic: Traffic
    guard: Callable[[], contextlib.AbstractContextManager[None]]  # makes aiohttp's errors ours
    ended: Callable[[Lease], None]


class Reply:
    """Its body is still to be read. Close it."""

    def __init__(
        self, response: WatchedResponse, exchange: Exchange, hops: Sequence["Reply"]
    ) -> None:
        self.status = response.status
        self.url, self.sent, self.asked_at, self.lease, terms = exchange[:5]
        followed = bool(hops) and self.status in (200, 206)
        of_a_link = exchange.foreign or self.status in PERMANENT + TEMPORARY
        given = terms.amended(received(response.raw_headers), of_a_link)
        dropped = {*_NOT_PASSED, *(name for name in names_in(given) if name.startswith(_CORS))}
        if chunked := bool(only(given, ("transfer-encoding",))):
            dropped.add("content-length")
        self.headers: Headers = apart_from(end_to_end(given), dropped)
        if controls.time_of(given, "date") is None:  # RFC 9110, 6.6.1
            self.headers = (*apart_from(self.headers, ("date",)), ("Date", formatdate(usegmt=True)))
        self.length = None if chunked else response.content_length
        span = rules.content_range(given) if self.status == 206 else None
        # The start, the stop and the file's size, if the body is sure to be those bytes. A filter
        # that rewrites a body takes away its length and its strong tag, but leaves Content-Range.
        exact = self.length is None and rules.has_strong_tag(given)
        self.span = span if span and (exact or self.length == span[1] - span[0]) else None
        self._missing = span[1] - span[0] if span and (self.span or not chunked) else 0
        self.born = controls.birth(self.headers, self.asked_at, time.time())
        self.private: bool = terms.is_private(given, followed) or any(hop.private for hop in hops)
        self.stated = controls.stated_lifetime(self.headers)
        self.cap: float = FOREVER  # what the redirects leave of its lifetime
        for hop in reversed(hops):
            if self.status < 400:
                self.headers = terms.inherited(self.headers, hop.headers)
            self.headers += only(hop.headers, ("vary",))
            if hop.private:
                self.cap = 0
            elif hop.stated is not None:
                self.cap = min(self.cap, hop.stated and max(0, hop.born + hop.stated - self.born))
        self.detour = any(hop.status in TEMPORARY and hop.stated is None for hop in hops)
        self.strict = any(controls.forbids_stale(hop.headers) for hop in hops)
        self.vouched = all(one.stated for one in (*hops, self))  # each gave an explicit lifetime
        self._response, self._exchange = response, exchange
        self._peeked = b""
        self._open = True

    @property
    def size(self) -> int:
        """Of the whole file."""
        if self.status == 206:
            return self.span[2] if self.span else UNKNOWN
        return UNKNOWN if self.length is None else self.length

    @property
    def is_all(self) -> bool:
        """Some servers send a part with status 200."""
        if self.status != 200:
            return bool(self.span and self.span[:2] == (0, self.span[2]))
        said = rules.content_range(self.headers) if only(self.sent, ("range",)) else None
        return not said or said[2] in (said[1] - said[0], self.length)

    async def peek(self, most: int) -> bytes:
        """So many bytes from the start, or all. They are still to be read."""
        while len(self._peeked) < most and (data := await self._receive(most)):
            self._peeked += data
        return self._peeked

    async def read(self, most: int) -> bytes:
        data, self._peeked = self._peeked[:most], self._peeked[most:]
        return data or await self._receive(most)

    def close(self) -> None:
        """From now on its body is empty."""
        self._open = False
        self._response.close()
        self._exchange.ended(self.lease)

    async def _receive(self, most: int) -> bytes:
        if not self._open:
            return b""
        with self._exchange.guard():
            data = await self._response.read_some(most)
            if not data and self._missing > 0:
                raise aiohttp.ClientPayloadError
        self._missing -= len(data)
        self._exchange.traffic.bytes += len(data)
        return data
