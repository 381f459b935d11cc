"""Who may use the operator's API.

The token counts only as a bearer token, which no browser adds by itself. Without a token, all that
speaks for a request is that it comes from this machine. So it must show no sign of a browser or of
a proxy, and must name this machine: a page whose own name has been pointed at 127.0.0.1 does not.
"""

import hmac
from typing import NamedTuple

from aiohttp import web
from yarl import URL

from xorcast.wire.http import VIA
from xorcast_io.listen import Address

_OF_PROXIES = ("via", "forwarded", "x-forwarded-", "x-real-ip")
_NO_TOKEN = "start it with --admin-token-file"


class RefusedError(Exception):
    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


class Guard(NamedTuple):
    token: str = ""  # the operator's
    trusts_loopback: bool = False  # the origin listens only there, and has no clients' token

    def check(self, request: web.Request) -> None:
        """Raises RefusedError."""
        headers = request.headers
        if "Origin" in headers or headers.get("Sec-Fetch-Site", "none") != "none":
            raise RefusedError(403, "web pages cannot use the operator's API")
        if any(VIA in via for via in headers.getall("Via", ())):
            raise RefusedError(403, "the operator's API cannot be used through a gateway")
        if self.token:
            self._check_token(headers.get("Authorization", ""))
        elif not self.trusts_loopback:
            raise RefusedError(403, f"this origin has no admin token: {_NO_TOKEN}")
        elif not _is_direct(request):
            text = "without an admin token, this origin must be asked directly, on loopback"
            raise RefusedError(403, f"{text}; or else {_NO_TOKEN}")
        if request.method == "POST" and request.content_type != "application/json":
            raise RefusedError(415, "the body's Content-Type must be application/json")

    def _check_token(self, authorization: str) -> None:
        scheme, _, given = authorization.encode(errors="replace").partition(b" ")
        if not (hmac.compare_digest(given, self.token.encode()) and scheme.lower() == b"bearer"):
            raise RefusedError(401, "this needs the origin's admin token, which no client has")


def _is_direct(request: web.Request) -> bool:
    try:
        host = URL(f"http://{request.headers.get('Host', '')}").host
    except ValueError:
        return False
    proxied = any(name.lower().startswith(_OF_PROXIES) for name in request.headers)
    return not proxied and all(Address(one or "", 0).is_loopback for one in (host, request.remote))
