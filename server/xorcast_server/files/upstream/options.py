"""How an origin deals with the web server of one mount."""

import base64
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from yarl import URL

from xorcast.errors import UserError
from xorcast.wire import globs
from xorcast.wire.mounts import MAX_MIRRORS, Mount
from xorcast_server.files.upstream.path_rules import PathRules
from xorcast_server.files.upstream.proxy import Proxy
from xorcast_server.files.upstream.site import Hosts, Prefix

MAX_FLAGS = 64  # of one kind


class Mirror(NamedTuple):
    url: Prefix | Hosts
    auth: str = ""  # the origin's credentials there

    def __repr__(self) -> str:
        return f"Mirror({self.url})"

    @property
    def authorization(self) -> str:
        """The header's value."""
        if ":" in self.auth.partition(" ")[0]:
            return "Basic " + base64.b64encode(self.auth.encode()).decode()
        return self.auth


@dataclass(frozen=True)
class UpstreamOptions:
    url: Prefix | Hosts
    mirrors: tuple[Mirror, ...] = ()  # further servers with the same files
    ignore_param: tuple[str, ...] = ()
    allow_redirect: tuple[Prefix, ...] = ()
    fresh_for: float | None = None  # seconds; None for the heuristic
    force_fresh: bool = False
    upstream_timeout: float = 30.0
    upstream_ca_file: Path | None = None
    upstream_auth: str = field(default="", repr=False)  # for `url` alone
    upstream_proxy: Proxy | None = None
    allow_post: tuple[str, ...] = ()  # patterns of paths below the mount
    rules: PathRules = field(default_factory=PathRules)

    def __post_init__(self) -> None:
        globs.check("allow-post", self.allow_post)
        if self.force_fresh and self.fresh_for is None:
            raise UserError("--force-fresh needs --fresh-for")
        if not 0 < self.upstream_timeout <= 3600:
            raise UserError("--upstream-timeout must be above 0 and at most 1h")
        if max(len(self.ignore_param), len(self.allow_redirect)) > MAX_FLAGS:
            raise UserError(f"--ignore-param and --allow-redirect each take at most {MAX_FLAGS}")
        if not len({*self.urls}) == len(self.urls) <= MAX_MIRRORS:
            raise UserError(f"a mount takes at most {MAX_MIRRORS} URLs, and each only once")
        if any(one.auth and not {" ", ":"} & set(one.auth) for one in self.servers):
            raise UserError(
                "the upstream's credentials must be USER:PASSWORD, or like Bearer TOKEN"
            )

    @property
    def servers(self) -> tuple[Mirror, ...]:
        return Mirror(self.url, self.upstream_auth), *self.mirrors

    @property
    def urls(self) -> tuple[Prefix | Hosts, ...]:
        return tuple(server.url for server in self.servers)

    def told(self, prefix: str) -> Mount:
        """What gateways learn of it."""
        return self.rules.told(Mount(prefix, tuple(map(str, self.urls)), self.allow_post))

    def names(self, host: str, port: int) -> bool:
        """Whether the operator wrote that server. Only such a one may have a private address."""
        return any(one.names(host, port) for one in (*self.urls, *self.allow_redirect))

    def may_lead(self, url: str, onward: str) -> bool:
        """Of a signed link or a realm. The dialer checks that a stranger's address is public."""
        here, there = URL(url, encoded=True), URL(onward, encoded=True)
        usual = there.is_default_port() and there.scheme in ("https", here.scheme)
        return usual or self.names(there.raw_host or "", there.port or 0)

    def tls(self) -> ssl.SSLContext | bool:
        """True stands for the system's certificates, which aiohttp has already loaded."""
        if not self.upstream_ca_file:
            return True
        try:
            return ssl.create_default_context(cafile=self.upstream_ca_file)
        except OSError as error:
            reason = "no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
            name = str(self.upstream_ca_file)
            raise UserError(f"cannot use --upstream-ca-file {name!r}: {reason}") from None
