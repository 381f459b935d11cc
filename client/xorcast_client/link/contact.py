"""How to reach an origin, and what it means when that fails."""

import contextlib
import os
import socket
import ssl
from typing import NamedTuple

import aiohttp
from yarl import URL

from xorcast.errors import UnavailableError, UserError, XorcastError
from xorcast_io.fanout.broker import require_nats
from xorcast_io.fanout.options import Reception
from xorcast_io.tokens import check_token

CONNECT_TIME = 10.0


class StrangerError(UserError):
    """Whoever has answered cannot prove to be the origin."""


class Contact(NamedTuple):
    url: URL
    name: str  # what the origin calls us
    token: str
    tls: ssl.SSLContext | None
    reception: Reception

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    def refusal(self, status: int) -> XorcastError:
        """For an HTTP status other than the one expected."""
        if status == 401:
            kind = "another" if self.token else "a"
            return UserError(f"the origin at {self.url} needs {kind} token")
        if status >= 500 or status in (408, 429):  # mostly a reverse proxy's word
            return UnavailableError(f"the origin at {self.url} is unavailable (HTTP {status})")
        if status in (400, 426):
            cause = "a proxy before it must pass on the Upgrade and Connection headers"
            return UnavailableError(f"{self.url} takes no WebSocket (HTTP {status}): {cause}")
        return UnavailableError(f"{self.url} is no xorcast origin (HTTP {status})")

    def failure(self, error: aiohttp.ClientError | OSError) -> XorcastError:
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            return StrangerError(f"cannot trust {self.url}: {error.certificate_error}")
        reason = getattr(error, "strerror", None) or type(error).__name__
        return UnavailableError(f"cannot reach the origin at {self.url}: {reason}")


def make_contact(
    url: str,
    token: str | None = None,
    name: str | None = None,
    ca_file: str | os.PathLike[str] | None = None,
    interface: str | None = None,
    nats_url: str | None = None,
) -> Contact:
    tls = _trust(ca_file) if ca_file else None
    origin = _parse_url(url, "https" if tls else "http")
    if tls and origin.scheme != "https":
        raise UserError(f"a CA file is given, but {origin} uses no TLS: write https://")
    if nats_url:
        require_nats()
    reception = Reception(interface or "", nats_url or "")
    label = (name or socket.gethostname()).encode(errors="replace").decode()[:128]
    return Contact(origin, label, check_token(token or ""), tls, reception)


def _trust(ca_file: str | os.PathLike[str]) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=os.fspath(ca_file))
    except OSError as error:
        reason = (
            "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise UserError(f"cannot use the CA file {str(ca_file)!r}: {reason}") from None


def _parse_url(text: str, default_scheme: str) -> URL:
    """The address of one of the origin's own pages, as a browser shows it, will do too."""
    with contextlib.suppress(ValueError):
        url = URL(text if "://" in text else f"{default_scheme}://{text}")
        scheme = {"ws": "http", "wss": "https"}.get(url.scheme, url.scheme)
        if scheme in ("http", "https") and url.host and url.port and not url.user:
            path = f"{url.raw_path}/".partition("/-/")[0].rstrip("/")
            return url.with_scheme(scheme).with_path(path, encoded=True)
    raise UserError("cannot read the origin's URL: write it like http://127.0.0.1:8470")
