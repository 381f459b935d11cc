"""From a reader's request to a stored response: found, confirmed or fetched, once for all who ask.

The first request asks for just the slice that its reader needs. What may not be shared is raised as
an UnsharedError, and never comes near the index or the spool.
"""

import asyncio
import contextlib
import time
from collections import OrderedDict

from xorcast.chunks import count_chunks
from xorcast.errors import UpstreamError, XorcastError
from xorcast.wire.http import (
    CACHING,
    CREDENTIALS,
    PARTIAL,
    VARYING,
    Headers,
    apart_from,
    header,
    only,
)
from xorcast_server.files.supply import UnsharedError
from xorcast_server.files.upstream import asking, rules
from xorcast_server.files.upstream.downloads import Downloads
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.requester import Reply, Requester
from xorcast_server.files.upstream.rules import UNKNOWN, Policy, Stored

MAX_PRIVATE = 4096  # targets that are remembered as private, so as not to ask twice for each
MAX_COMPARED = 16 << 20  # bytes of a file that keeps its version if it is fetched again unchanged
_COMPARING_TIME = 1.0
_ARRIVING_TIME = 10.0  # for which a response that is still arriving counts as fresh
_ROUNDS = 3  # of waiting for another's request
_OUTAGE = (500, 502, 503, 504)

_Outcome = Stored | XorcastError | None  # None if whoever asked has left


class Responses:
    def __init__(
        self, requester: Requester, index: Index, downloads: Downloads, policy: Policy
    ) -> None:
        self.stale = 0  # responses that were served because the server failed
        self._requester, self._index, self._downloads = requester, index, downloads
        self._policy = policy
        self._flights: dict[tuple[str, ...], asyncio.Future[_Outcome]] = {}
        self._private: OrderedDict[str, None] = OrderedDict()  # keys

    async def open(self, key: str, target: str, asked: Headers, part: int) -> Stored:
        """`part` is the chunk that will be needed first."""
        if rules.asks_privately(asked) or key in self._private:
            raise await self._alone(key, target, asked)
        for _ in range(_ROUNDS):
            variants = self._index.current(key)
            known = next((one for one in variants if rules.suits(one, asked)), None)
            if known and self._will_do(known, asked):
                self._index.update(known := known._replace(target=target))
                return known
            names = rules.varies_with(variants[0].headers) if variants else []
            subject = (key, *(header(asked, name) for name in names))
            if not (flight := self._flights.get(subject)):
                return await self._lead(subject, target, asked, known, part)
            outcome = await asyncio.shield(flight)
            if isinstance(outcome, UnsharedError):
                break
            if isinstance(outcome, XorcastError):
                raise outcome
            if outcome and rules.suits(outcome, asked):
                return outcome
        return await self._fetch(key, target, asked, known, part)

    def _will_do(self, known: Stored, asked: Headers) -> bool:
        now, arriving = time.time(), self._downloads.running(known) is not None
        if known.size == UNKNOWN and not arriving:
            return False
        if arriving and not known.ranges and rules.stated_lifetime(known.headers) is None:
            return now - known.born < _ARRIVING_TIME or self._policy.is_fresh(known, asked, now)
        # Asked again, a large file would have a validator that allows seeking.
        improvable = known.hasty and known.size > MAX_COMPARED and not arriving
        return self._policy.is_fresh(known, asked, now) and not improvable

    async def _lead(
        self, subject: tuple[str, ...], target: str, asked: Headers, known: Stored | None, part: int
    ) -> Stored:
        flight = self._flights[subject] = asyncio.get_running_loop().create_future()
        outcome: _Outcome = None
        try:
            outcome = await self._fetch(subject[0], target, asked, known, part)
            return outcome
        except XorcastError as error:
            outcome = error
            raise
        finally:
            del self._flights[subject]
            flight.set_result(outcome)

    async def _fetch(
        self, key: str, target: str, asked: Headers, known: Stored | None, part: int
    ) -> Stored:
        sent = only(asked, VARYING)
        spans = [self._downloads.slice_from(one) for one in dict.fromkeys((part, 0))]
        try:
            reply = await asking.first(self._requester, target, sent, known, spans)
        except UpstreamError:
            if known and self._serves_stale(known):
                return known
            raise
        if known and reply.status in _OUTAGE and self._serves_stale(known):
            reply.close()
            return known
        if known and reply.status == 304 and not reply.private:
            reply.close()
            return self._renewed(known, target, reply)
        stored = None
        with contextlib.ExitStack() as unless_taken:
            unless_taken.callback(reply.close)
            # Not only `known`: others may have stored one meanwhile, which must not come back.
            for other in () if rules.is_passing(reply.status) else self._index.current(key):
                if rules.suits(other, asked):
                    self._index.retire(other)
            if reply.status in (200, 206) and not reply.private:
                self._index.add(stored := asking.stored_from(key, target, sent, reply))
                self._downloads.adopt(stored, reply)
            unless_taken.pop_all()
        if not stored:
            raise await self._unshared(key, target, asked, reply)
        return await self._unless_as_before(stored, known) if known else stored

    def _serves_stale(self, known: Stored) -> bool:
        allowed = known.size != UNKNOWN and self._policy.usable_for(known, time.time()) > 0
        self.stale += allowed
        return allowed

    def _renewed(self, known: Stored, target: str, reply: Reply) -> Stored:
        news = apart_from(reply.headers, (*asking.OF_ONE_MESSAGE, "content-encoding", "etag"))
        if not header(known.headers, "etag"):  # or else it would be another validator
            news = apart_from(news, ("last-modified",))
        headers = apart_from(known.headers, {name.lower() for name, _ in news}) + news
        known = (self._index.get(known.version) or known)._replace(
            target=target, url=reply.url, detour=reply.detour, headers=headers, born=reply.born
        )
        self._index.update(known)
        return known

    async def _unless_as_before(self, stored: Stored, known: Stored) -> Stored:
        """What gateways have fetched ahead stays of use only if the version stays."""
        index, download = self._index, self._downloads.running(stored)
        parts = range(count_chunks(known.size, self._downloads.chunk_size))
        comparable = stored.size in (known.size, UNKNOWN) and 0 < known.size <= MAX_COMPARED
        if not (download and comparable and rules.same_validators(stored.headers, known.headers)):
            return stored
        with contextlib.suppress(TimeoutError, XorcastError):
            async with asyncio.timeout(_COMPARING_TIME):
                if stored.size == UNKNOWN:
                    await download.until(lambda: False)
                    stored = index.get(stored.version) or stored
                for part in parts if stored.size == known.size else ():
                    chunk = await self._downloads.chunk(stored, part)
                    if chunk.digest != index.digest(known.version, part):
                        break
                    if part == parts[-1] and (latest := index.get(stored.version)):
                        index.retire(stored)
                        index.reinstate(stored := latest._replace(version=known.version))
        return stored

    async def _unshared(self, key: str, target: str, asked: Headers, reply: Reply) -> UnsharedError:
        if reply.private and reply.status in (200, 206, 304):
            self._private[key] = None
            if len(self._private) > MAX_PRIVATE:
                self._private.popitem(last=False)
        if reply.status not in (206, 304):
            return UnsharedError(reply.status, reply.headers, reply)
        if asking.is_all(reply) and not only(asked, PARTIAL):
            return UnsharedError(200, apart_from(reply.headers, ("content-range",)), reply)
        reply.close()
        return await self._alone(key, target, asked)

    async def _alone(self, key: str, target: str, asked: Headers) -> UnsharedError:
        """The request goes as its reader wrote it."""
        sent = only(asked, VARYING + CREDENTIALS + CACHING + PARTIAL)
        reply = await self._requester.get(self._requester.url_of(target), sent)
        if not (reply.private or rules.asks_privately(asked)):
            self._private.pop(key, None)
        return UnsharedError(reply.status, reply.headers, reply)
