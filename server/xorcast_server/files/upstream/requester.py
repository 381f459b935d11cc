"""The origin's requests to its upstream server. Nothing else here touches the network."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from email.utils import formatdate
from urllib.parse import urljoin

import aiohttp
from yarl import URL

import xorcast
from xorcast.errors import UpstreamError, UpstreamTimeoutError
from xorcast.wire.http import (
    CREDENTIALS,
    MAX_HEADERS_SIZE,
    Headers,
    apart_from,
    header,
    only,
    received,
    size_of,
    without,
)
from xorcast_server.files.upstream import rules
from xorcast_server.files.upstream.endings import WatchedResponse
from xorcast_server.files.upstream.options import UpstreamOptions

log = logging.getLogger("xorcast.origin")

MAX_CONNECTIONS = 256
MAX_REDIRECTS = 5
_LOG_INTERVAL = 10.0  # seconds between lines about errors
_PERMANENT, _TEMPORARY = (301, 308), (302, 303, 307)
# About one hop or one server, or for the gateway to decide.
_NOT_PASSED = {
    *("connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade"),
    *("proxy-authenticate", "proxy-authentication-info", "proxy-connection"),
    *("server", "alt-svc", "strict-transport-security", "content-location"),
}


@dataclass
class Traffic:
    requests: int = 0
    bytes: int = 0  # of bodies
    errors: int = 0  # no answer, one with a status from 500 on, or a body that was cut short
    last_error: str | None = None


class Reply:
    """A response whose body is still to be read. Close it."""

    def __init__(
        self,
        response: WatchedResponse,
        url: str,
        asked_at: float,
        hops: "list[Reply]",
        traffic: Traffic,
        guard: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        self.status = response.status
        self.url = url
        given = received(response.headers.items())
        dropped = _NOT_PASSED | set(header(given, "connection").lower().replace(",", " ").split())
        dropped |= {key.lower() for key, _ in given if key.lower().startswith("access-control-")}
        if chunked := bool(only(given, ("transfer-encoding",))):
            dropped.add("content-length")
        self.headers: Headers = apart_from(given, dropped)
        if not only(given, ("date",)):
            self.headers += (("Date", formatdate(usegmt=True)),)
        for hop in hops:
            self.headers += only(hop.headers, ("vary",))
        self.length = None if chunked else response.content_length
        span = rules.content_range(given) if self.status == 206 else None
        # The start, the stop and the file's size, unless the length speaks against them.
        self.span = span if span and self.length in (None, span[1] - span[0]) else None
        self._missing = self.span[1] - self.span[0] if self.span else 0
        self.born = rules.birth(self.headers, asked_at, time.time())
        self.private: bool = rules.is_private(given) or any(hop.private for hop in hops)
        self.detour = any(hop.status in _TEMPORARY for hop in hops)
        self._response, self._traffic, self._guard = response, traffic, guard

    async def read(self, most: int) -> bytes:
        with self._guard():
            data = await self._response.read_some(most)
            if not data and self._missing > 0:
                raise aiohttp.ClientPayloadError
        self._missing -= len(data)
        self._traffic.bytes += len(data)
        return data

    def close(self) -> None:
        self._response.release()  # the connection is kept only if the body has ended


class Requester:
    def __init__(self, options: UpstreamOptions) -> None:
        self.traffic = Traffic()
        self._options = options
        self._logged_at = -_LOG_INTERVAL
        patience = options.upstream_timeout
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=MAX_CONNECTIONS, ssl=options.tls()),
            timeout=aiohttp.ClientTimeout(total=None, connect=patience, sock_read=patience),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            response_class=WatchedResponse,
            headers={"User-Agent": f"xorcast/{xorcast.__version__}", "Accept-Encoding": "identity"},
        )

    async def close(self) -> None:
        await self._session.close()

    async def get(self, url: str, headers: Headers, known: rules.Stored | None = None) -> Reply:
        """`url` must be allowed. The answer may be 304 if `known` is current.

        Redirects are followed only to where --allow-redirect says. The Location of any other is
        made a target if it is below the prefix, and absolute if not.
        """
        prefix, hops = self._options.url, list[Reply]()
        while len(hops) <= MAX_REDIRECTS:
            sent = headers
            if prefix.target_of(url) is None:
                sent = apart_from(sent, CREDENTIALS)
            elif (own := self._options.authorization) and not header(sent, "authorization"):
                sent += (("Authorization", own),)
            if known and same_place(url, known.url):  # two files may have the same ETag
                sent += self._conditions(url, known)
            reply = await self._request(url, sent, hops)
            if not (location := header(reply.headers, "location")):
                return reply
            with contextlib.suppress(ValueError):
                location = urljoin(url, location)
            target = prefix.target_of(location)
            onward = None if target else self._allowed(location)
            if not (onward and reply.status in _PERMANENT + _TEMPORARY):
                others = apart_from(reply.headers, ("location",))
                fragment = "".join(location.partition("#")[1:])
                reply.headers = (*others, ("Location", target + fragment if target else location))
                return reply
            reply.close()
            url, hops = onward, [*hops, reply]
        raise self.failure(f"redirects more than {MAX_REDIRECTS} times")

    def failure(self, text: str, kind: type[UpstreamError] = UpstreamError) -> UpstreamError:
        """Count it. No text holds a path or a query, which may be secret."""
        traffic = self.traffic
        traffic.errors += 1
        traffic.last_error = f"the upstream server {text}"
        if (now := time.monotonic()) >= self._logged_at + _LOG_INTERVAL:
            self._logged_at = now
            log.warning("%s", traffic.last_error)
        return kind(traffic.last_error)

    def url_of(self, target: str) -> str:
        return self._options.url.url_of(target)

    def may_fetch(self, url: str) -> bool:
        return bool(self._options.url.target_of(url) or self._allowed(url))

    def _conditions(self, url: str, known: rules.Stored) -> Headers:
        """Another query may name another file, and a date would not tell that."""
        one, other = (without(place, self._options.ignore_param) for place in (url, known.url))
        return apart_from(rules.conditions(known), () if one == other else ("if-modified-since",))

    def _allowed(self, url: str) -> str | None:
        for prefix in self._options.allow_redirect:
            if target := prefix.target_of(url):
                return prefix.url_of(target)
        return None

    async def _request(self, url: str, headers: Headers, hops: list[Reply]) -> Reply:
        self.traffic.requests += 1
        asked_at = time.time()
        with self._guard():
            # A server that trickles its headers restarts the timer for reading at every byte.
            async with asyncio.timeout(2 * self._options.upstream_timeout):
                response = await self._session.get(
                    URL(url, encoded=True), headers=headers, allow_redirects=False
                )
        assert isinstance(response, WatchedResponse)
        reply = Reply(response, url, asked_at, hops, self.traffic, self._guard)
        if size_of(reply.headers) > MAX_HEADERS_SIZE or not 200 <= reply.status < 600:
            reply.close()
            raise self.failure(f"sent a bad status, or headers over {MAX_HEADERS_SIZE} bytes")
        if response.headers.get("Transfer-Encoding", "chunked").lower() != "chunked":
            reply.close()
            raise self.failure("sent a transfer coding that it was not asked for")
        if reply.status >= 500:
            self.failure(f"answered with status {reply.status}")
        return reply

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            text = f"did not answer within {self._options.upstream_timeout:g} s"
            raise self.failure(text, UpstreamTimeoutError) from None
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as error:
            raise self.failure(_cause(error)) from None


def same_place(one: str, other: str) -> bool:
    """A signature in the query may differ each time."""
    return one.partition("?")[0] == other.partition("?")[0]


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        reason = getattr(error.certificate_error, "verify_message", "") or "it is not valid"
        return f"has a certificate that is not trusted: {reason} (see --upstream-ca-file)"
    if isinstance(error, aiohttp.ClientSSLError):
        return "does not speak TLS as we do"
    if isinstance(error, aiohttp.ClientConnectorError):
        number = error.errno or 0
        return f"cannot be reached: {os.strerror(number) if number > 0 else error.strerror}"
    if isinstance(error, aiohttp.ClientPayloadError):
        return "cut a body short"
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.http.HttpProcessingError):
        return "sent malformed HTTP, or too long a header"
    return "closed the connection"
