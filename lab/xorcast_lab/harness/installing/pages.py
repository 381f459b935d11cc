"""How the repositories answer: files with validators, gzip and ranges, and signed links."""

import functools
import gzip
import hashlib
import hmac
import secrets
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from email.utils import formatdate

from aiohttp import web

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

BINARY = "application/octet-stream"
JSON = "application/json"
LINK_LIFETIME = 30  # seconds. Real links last about an hour; these end within one run
_MODIFIED = formatdate(1_750_000_000, usegmt=True)


@dataclass(frozen=True)
class Page:
    body: bytes
    kind: str = BINARY
    headers: Mapping[str, str] = field(default_factory=dict)
    gzip: bool = False  # for those who accept it
    streamed: bool = False  # gzipped on the way, and so with a weak validator and no length

    @functools.cached_property
    def _tag(self) -> str:
        return self.headers.get("ETag") or f'"{hashlib.md5(self.body).hexdigest()}"'

    @functools.cached_property
    def _packed(self) -> bytes:
        return gzip.compress(self.body, 6, mtime=0)

    async def __call__(self, request: web.BaseRequest) -> web.StreamResponse:
        packed = self.gzip and "gzip" in request.headers.get("Accept-Encoding", "")
        streamed, body = packed and self.streamed, self._packed if packed else self.body
        tag = f"W/{self._tag}" if streamed else self._tag
        headers = {"Last-Modified": _MODIFIED, **self.headers, "ETag": tag}
        if self._unchanged(request):
            return web.Response(status=304, headers=headers)
        headers["Content-Type"] = self.kind
        headers |= {"Content-Encoding": "gzip"} if packed else {}
        if streamed:
            response = web.Response(body=body, headers=headers)
            response.enable_chunked_encoding()
            return response
        headers["Accept-Ranges"] = "bytes"
        current = request.headers.get("If-Range", tag) in (tag, _MODIFIED)
        if "Range" not in request.headers or not current:
            return web.Response(body=body, headers=headers)
        start, end, _ = request.http_range.indices(len(body))
        if start >= end:
            return web.Response(status=416, headers={"Content-Range": f"bytes */{len(body)}"})
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(body)}"
        return web.Response(status=206, body=body[start:end], headers=headers)

    def _unchanged(self, request: web.BaseRequest) -> bool:
        if tags := request.headers.get("If-None-Match"):
            return self._tag.removeprefix("W/") in tags
        return request.headers.get("If-Modified-Since") == _MODIFIED


def by_accept(usual: Page, special: Page) -> Handler:
    """The special page is for those who name its type."""

    async def answer(request: web.BaseRequest) -> web.StreamResponse:
        named = special.kind in request.headers.get("Accept", "")
        return await (special if named else usual)(request)

    return answer


class Signer:
    """Links to a store, no two alike, each of which is refused once it has expired."""

    def __init__(self) -> None:
        self._secret = secrets.token_bytes(16)

    def sign(self, path: str) -> str:
        """The path with its query."""
        expires, policy = str(int(time.time()) + LINK_LIFETIME), secrets.token_urlsafe(150)
        signature = self._signature(path, expires, policy)
        return f"{path}?Expires={expires}&Policy={policy}&Signature={signature}&Key-Pair-Id=K1"

    def guard(self, page: Page) -> Handler:
        async def answer(request: web.BaseRequest) -> web.StreamResponse:
            expires, policy = (request.query.get(name, "") for name in ("Expires", "Policy"))
            signed = request.query.get("Signature") == self._signature(
                request.path, expires, policy
            )
            if not signed or int(expires) < time.time():
                return web.Response(status=403, text="Access denied")
            if "Authorization" in request.headers:  # as S3 does
                return web.Response(status=400, text="Only one way to authenticate is allowed")
            return await page(request)

        return answer

    def _signature(self, *parts: str) -> str:
        return hmac.new(self._secret, "\n".join(parts).encode(), "sha512").hexdigest()


def cdn_headers() -> dict[str, str]:
    """What a CDN adds to every response, and never twice the same."""
    return {
        "Via": "1.1 varnish",
        "X-Served-By": f"cache-{secrets.token_hex(8)}",
        "X-Cache": "HIT",
        "X-Timer": f"S{time.time():.6f},VS0,VE1",
    }


def cookie_headers() -> dict[str, str]:
    """The same, of a CDN that gives each visitor a cookie to tell people from robots."""
    cookie = f"__cf_bm={secrets.token_urlsafe(120)}; path=/; HttpOnly; Secure; SameSite=None"
    return {"CF-Ray": f"{secrets.token_hex(8)}-AMS", "CF-Cache-Status": "HIT", "Set-Cookie": cookie}
