"""How a request gets to its server: directly or through a proxy, and only to a permitted address.

Behind a proxy the origin cannot see which address is connected to. So it looks up a name that the
operator did not write all the same, and sends nothing unless that has only public addresses.
"""

import re
import ssl
from collections.abc import Callable

import aiohttp
from aiohttp.helpers import is_ip_address
from yarl import URL

import xorcast
from xorcast.errors import ForbiddenError
from xorcast.wire.http import Headers
from xorcast_server.files.upstream.addresses import Resolver
from xorcast_server.files.upstream.endings import WatchedResponse, connector
from xorcast_server.files.upstream.proxy import Proxy

_FAILED = re.compile(r";\s*error=")


class ProxyRefusalError(aiohttp.ClientError):
    """Its text follows the words "the upstream server"."""

    def __init__(self, status: int) -> None:
        what = "wants other credentials" if status == 407 else f"answered with status {status}"
        super().__init__(f"cannot be reached: --upstream-proxy {what}")


class Dialer:
    """`is_named` says whether the operator wrote that host and port. It follows no redirect."""

    def __init__(
        self,
        tls: ssl.SSLContext | bool,
        patience: float,
        proxy: Proxy | None,
        is_named: Callable[[str, int], bool],
    ) -> None:
        self._proxy, self._is_named = proxy, is_named
        self._judge = Resolver(is_named)
        # With a proxy, the connector looks up no other name than the proxy's.
        self._resolver = Resolver(lambda host, port: True) if proxy else self._judge
        self._session = aiohttp.ClientSession(
            connector=connector(tls, self._resolver),
            timeout=aiohttp.ClientTimeout(total=None, connect=patience, sock_read=patience),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            response_class=WatchedResponse,
            skip_auto_headers=("Content-Type",),
            headers={"User-Agent": f"xorcast/{xorcast.__version__}", "Accept-Encoding": "identity"},
        )

    async def close(self) -> None:
        await self._session.close()
        await self._judge.close()
        await self._resolver.close()

    async def request(
        self, method: str, url: str, headers: Headers, body: bytes | None = None
    ) -> WatchedResponse:
        """Raises ForbiddenError, or aiohttp's errors."""
        await self._check(place := URL(url, encoded=True))
        proxy, tunnelled = self._proxy, place.scheme == "https"
        login = (
            (("Proxy-Authorization", proxy.authorization),) if proxy and proxy.authorization else ()
        )
        try:
            response = await self._session.request(
                method,
                place,
                headers=headers if tunnelled else (*headers, *login),
                data=body,
                allow_redirects=False,
                proxy=proxy.url if proxy else None,
                proxy_headers=login if tunnelled else None,
            )
        except aiohttp.ClientHttpProxyError as error:
            raise ProxyRefusalError(error.status) from None
        assert isinstance(response, WatchedResponse)
        if proxy and not tunnelled and _is_the_proxys(response):  # it may quote our credentials
            response.close()
            raise ProxyRefusalError(response.status)
        return response

    async def _check(self, place: URL) -> None:
        """What the connector will not ask the resolver about."""
        host, port = place.raw_host or "", place.port or 0
        if self._is_named(host, port):
            return
        if is_ip_address(host):
            raise ForbiddenError("the origin connects to no address that it has not been given")
        if self._proxy:
            try:
                await self._judge.resolve(host, port)
            except OSError:
                raise ForbiddenError(
                    f"the origin cannot look up {host}, so no wildcard allows it: "
                    "name it in full with --allow-host"
                ) from None


def _is_the_proxys(response: WatchedResponse) -> bool:
    """Whether it says that it has made the response itself: by RFC 9209, or as Squid does."""
    said = ",".join(response.headers.getall("Proxy-Status", ()))
    marked = "X-Squid-Error" in response.headers or bool(_FAILED.search(said))
    # The server's own proxies mark their pages too, and theirs may be a plain 404.
    return response.status == 407 or (marked and (response.status == 403 or response.status >= 500))
