"""The map of an origin's library: which folder or web server stands at which path.

A path belongs to the mount with the longest prefix, which hides whatever an outer mount has there.
A file below a URL mount is named by its target on the gateway, `/debian/pool/x.deb`, and a file
below a folder by its plain path, `lessons/a.mp4`. A URL belongs to the mount with the longest URL
above it, unless another mount hides the path that this gives. The map holds no credential and no
local path.
"""

import ipaddress
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from xorcast.wire import globs
from xorcast.wire.hosts import AT as AT
from xorcast.wire.hosts import target_for
from xorcast.wire.http import VIA, Headers, is_target, path_of

MAX_MOUNTS = 256
MAX_MIRRORS = 16  # of one mount
_PORTS = {"http": 80, "https": 443}


class Mount(NamedTuple):
    prefix: str  # it begins and ends with a slash, and needs no percent-escape
    urls: tuple[str, ...] = ()  # mirrors, each ending in a slash; none for a folder
    posts: tuple[str, ...] = ()  # the patterns of --allow-post
    public: tuple[str, ...] = ()  # patterns of the paths below it that take no cookies
    public_paths: tuple[str, ...] = ()  # the same of whole paths, by --public
    dropped: tuple[str, ...] = ()  # the names of headers that its server is not sent
    registry: tuple[str, ...] = ()  # if it is one: the hosts that `?ns=` may call it
    hidden: tuple[str, ...] = ()  # keys in JSON whose strings its readers get as null
    kept: tuple[str, ...] = ()  # patterns of the paths whose bodies keep their links

    def rest(self, name: str) -> str:
        """What the mount itself calls a name below it. A target stays one."""
        rest = name.split("/", self.prefix.count("/") - (not is_target(name)))[-1]
        return "/" + rest if is_target(name) else rest

    def name(self, rest: str) -> str:
        """The reverse of `rest`."""
        return self.prefix + rest[1:] if is_target(rest) else self.prefix[1:] + rest

    def is_public(self, target: str) -> bool:
        below = self.public and globs.matches(self.public, self.rest(target))
        return below or globs.matches(self.public_paths, target)

    def trimmed(self, target: str, asked: Headers) -> Headers:
        """A reader's headers as the server gets them. With none, it would seem to be no reader."""
        names = self.dropped + ("cookie",) * self.is_public(target)
        return (globs.apart_from(asked, names) or (("Via", VIA),)) if asked and names else asked

    def continues(self, former: "Mount") -> bool:
        """Whether it has the same files: it is still a folder, or one of the mirrors has stayed."""
        kept = self.urls == former.urls or bool({*self.urls} & {*former.urls})
        return kept and self.prefix == former.prefix


class Map(NamedTuple):
    mounts: tuple[Mount, ...] = ()
    hosts: tuple[str, ...] = ()  # the patterns of --allow-host

    @classmethod
    def single(cls, targets: bool, url: str = "") -> "Map":
        """Of one library at the root. Before protocol 3 an origin does not tell its URL."""
        return cls((Mount("/", (url,) if targets or url else ()),))

    @property
    def has_targets(self) -> bool:
        return bool(self.hosts) or any(mount.urls for mount in self.mounts)

    @property
    def root_url(self) -> str:
        """Empty unless a web server stands at the root."""
        return next((one.urls[0] for one in self.mounts if one.prefix == "/" and one.urls), "")

    def mount_of(self, name: str) -> Mount | None:
        """Of a target or a plain name. None also for those that begin with `AT`."""
        path = _spelled(name)
        if path.startswith(AT):
            return None
        above = (mount for mount in self.mounts if path.startswith(mount.prefix))
        return max(above, key=lambda mount: len(mount.prefix), default=None)

    def is_web(self, name: str) -> bool:
        """Whether a web server answers for it, so that a gateway asks for it as a target."""
        mount = self.mount_of(name)
        return bool(mount.urls) if mount else _spelled(name).startswith(AT)

    @property
    def lanes(self) -> list[str]:
        """All that `lane_of` gives."""
        return [*(mount.prefix for mount in self.mounts), AT]

    def lane_of(self, name: str) -> str:
        """What keeps the work for one mount apart from another's: its prefix, or else `AT`."""
        return mount.prefix if (mount := self.mount_of(name)) else AT

    def takes_post(self, name: str) -> bool:
        mount = self.mount_of(name) if is_target(name) else None
        return bool(mount and mount.urls and globs.matches(mount.posts, mount.rest(name)))

    def points_in(self, folder: str) -> list[str]:
        """The names in a folder that lead to other mounts, sorted, each with its slash."""
        path = _spelled(folder)
        below = (one.prefix[len(path) :] for one in self.mounts if one.prefix.startswith(path))
        return sorted({rest.partition("/")[0] + "/" for rest in below if rest})

    def target_of(self, url: str, by_proxy: bool = False) -> str | None:
        """The path on a gateway, with the query, of a URL below a mount or at an allowed host.

        A reader would tunnel for https, so `by_proxy` it writes http for such a server too.
        Dot segments stay.
        """
        if not (asked := _split(url)):
            return None
        fitting = sorted(self._fitting(asked, by_proxy), key=lambda one: one[0], reverse=True)
        mounted = (name for _, mount, name in fitting if self.mount_of(name) == mount)
        return next(mounted, None) or target_for(self.hosts, url)

    def urls_of(self, target: str) -> list[str]:
        """At each mirror of its mount. None for a folder's file, or an allowed host's."""
        mount = self.mount_of(target) if is_target(target) else None
        return [url + mount.rest(target)[1:] for url in mount.urls if url] if mount else []

    def aliases(self, target: str, as_prefix: bool = False) -> list[str]:
        """What other mounts call the same URL; `as_prefix`, also the mounts that lie below it."""
        urls, own = self.urls_of(target), self.mount_of(target)
        fitting = (
            one for url in filter(None, map(_split, urls)) for one in self._fitting(url, False)
        )
        names = [name for _, mount, name in fitting if own != mount == self.mount_of(name)]
        below = (one for one in self.mounts for url in one.urls if url.startswith(tuple(urls)))
        return names + [one.prefix for one in below if as_prefix and one != own]

    def changed_since(self, former: "Map") -> list[str]:
        """The prefixes below which a name may now mean another file."""
        changed = [AT] if {*former.hosts} - {*self.hosts} else []
        for prefix in sorted({mount.prefix for mount in self.mounts + former.mounts}):
            before, now = former.mount_of(prefix), self.mount_of(prefix)
            if before and not (now and now.continues(before)):
                changed.append(prefix)
        return changed

    def _fitting(
        self, asked: "_Url", by_proxy: bool
    ) -> Iterator[tuple[tuple[int, bool], Mount, str]]:
        servers, (scheme, host, port) = [asked.server], asked.server
        if by_proxy and scheme == "http":
            servers.append(("https", host, 443 if port == 80 else port))
        for mount in self.mounts:
            for served in filter(None, map(_mounted, mount.urls)):
                if served.server in servers:
                    *above, rest = asked.path.split("/", depth := served.path.count("/"))
                    if [*map(unquote, above)] == [*map(unquote, served.path.split("/")[:-1])]:
                        rank = depth, served.server == asked.server
                        yield rank, mount, mount.prefix + rest + asked.query


class _Url(NamedTuple):
    server: tuple[str, str, int]  # the scheme, the host in one spelling, and the port
    path: str
    query: str  # with its question mark


def _spelled(name: str) -> str:
    """Its path as a prefix would be written. An escaped slash parts no folders."""
    if not is_target(name):
        return "/" + name
    if "%" not in (path := path_of(name)):
        return path
    return "/".join(unquote(step).replace("/", "%2F") for step in path.split("/"))


def _split(text: str) -> _Url | None:
    """None unless it is an HTTP URL. One with a user is meant to mislead (RFC 9110, 4.2.4)."""
    try:
        url = urlsplit(text)
        if url.scheme not in _PORTS or "@" in url.netloc or not (host := url.hostname):
            return None
        port = _PORTS[url.scheme] if url.port is None else url.port
        host = str(ipaddress.IPv6Address(host)) if ":" in host else host
    except ValueError:
        return None
    return _Url((url.scheme, host, port), url.path or "/", f"?{url.query}" if url.query else "")


_mounted = lru_cache(MAX_MOUNTS * MAX_MIRRORS)(_split)
