"""Where a link leads, and how it is written so that its reader comes to the gateway for it.

A link is resolved twice: against the URL that the server gave the document, which tells what it
*means*, and against the one by which the reader came, which tells where the reader would *arrive*.
It is replaced only if the two differ. Any mirror may have sent the document, so each is tried.
A relative link that means a place outside all mounts becomes that place's URL: at the gateway it
would name some other file.

Readers keep their credentials from other hosts, but by path all mounts are one host to them. So for
one that has sent some, a link to another server stays a link to that server.

Only what precedes a link's query and fragment is looked at, so signatures and hashes there stay.
"""

import enum
import re
from typing import NamedTuple

from xorcast.wire.hosts import AT, url_for
from xorcast.wire.http import DETOUR, escaped, is_target, path_of
from xorcast.wire.mounts import Map
from xorcast_client.links.edits import UnusableError

OWN = "http://gateway.invalid"  # stands for the gateway where its address plays no part
MAX_LINK_LENGTH = 8192  # characters; a longer one is left as it is
MAX_LINKS = 200_000  # of one document, apart from relative ones that only descend
MAX_PAST = 8  # servers that are noted of one document

_URL = re.compile(r"(https?:)?(//[^/]*)?(.*)", re.IGNORECASE | re.DOTALL)
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_WHOLE = re.compile(r"(?:https?:)?//", re.IGNORECASE)
# Readers disagree on these: some drop controls, take a backslash for a slash, or decode the dots.
_AMBIGUOUS = re.compile(r"[\x00-\x1f\\]|(?:^|/)(?:%2e|%2e%2e|\.%2e|%2e\.)(?:/|$)", re.IGNORECASE)
_SERVER = re.compile(r"https?://[\w.:\[\]-]{1,260}(?=/)", re.IGNORECASE | re.ASCII)


class Form(enum.Enum):
    RELATIVE = enum.auto()  # it holds behind any reverse proxy
    PATH = enum.auto()
    WHOLE = enum.auto()


class View(NamedTuple):
    """How a reader has addressed the gateway. No part needs quoting in any format."""

    server: str = OWN  # the scheme, the host and the port
    prefix: str = ""  # a reverse proxy's path to the gateway, without its last slash
    depth: int = 0  # folders between the gateway's root and the document
    proxied: str = ""  # the document's URL without the query, if the gateway is the reader's proxy
    confined: bool = False  # whether the reader would take its credentials along


class Base(NamedTuple):
    """What relative links are resolved against."""

    seen: str  # by the reader
    meant: tuple[str, ...]  # by the server; none if that is not known, as for a folder's file
    agrees: bool = True  # whether both are the same file of a mount


class Linker:
    """For the links of one document. `past` gathers the servers of those that no mount covers."""

    def __init__(self, mounts: Map, name: str, view: View, form: Form) -> None:
        self.past: dict[str, None] = {}
        self._mounts, self._view, self._form = mounts, view, form
        self._count = 0
        self._root = view.server + view.prefix
        path = path_of(name) if is_target(name) else escaped("/" + name.replace("%", "%25"))
        self.base = Base(view.proxied or self._root + path.replace("?", "%3F"), self._urls(path))

    def link(
        self, written: str, form: Form | None = None, noted: bool = True, base: Base | None = None
    ) -> str:
        """What to write in its place."""
        base = base or self.base
        descends = not (written[:1] == "/" or ".." in written or _SCHEME.match(written))
        if (descends and base.agrees) or not (meant := self._meant(written, base)):
            return written
        self._count += 1
        if self._count > MAX_LINKS:
            raise UnusableError(f"it has more than {MAX_LINKS:,} links")
        seen = _joined(base.seen, written)
        targets = [target for url in meant if (target := self._target(url))]
        arrival = self._arrival(seen)
        if arrival in targets:
            return written
        if targets and self._is_foreign(targets[0]):
            return written if is_whole(written) else meant[0]
        if targets:
            form = (form or self._form) if base is self.base else Form.WHOLE
            return self.spelled(targets[0], form) or written
        if noted and len(self.past) < MAX_PAST and (server := _SERVER.match(meant[0])):
            self.past[server[0].lower() + "/"] = None
        stays = self._view.proxied or _SCHEME.match(written) or seen in meant or not base.meant
        return written if stays else meant[0]

    def rebased(self, base: Base, written: str, replaced: str) -> Base:
        """Below a link that is itself a base."""
        seen, meant = _joined(base.seen, replaced), self._meant(written, base)
        arrival = self._arrival(seen)
        return Base(seen, meant, arrival is not None and arrival in map(self._target, meant))

    def spelled(self, target: str, form: Form) -> str | None:
        """`target` has no query. None if a reader by proxy has no way to ask for it."""
        view = self._view
        if self._is_foreign(target):
            return self._urls(target)[0]
        if not view.proxied:
            return _written(view.server, view.prefix, view.depth, target, form)
        # Of several mirrors it keeps to the one that it came by.
        here = _server(view.proxied)
        urls = [url for url in self._by_proxy(target) if self._arrival(url) is not None]
        if url := next((url for url in urls if _server(url) == here), None):
            depth = _joined(view.proxied, "./").count("/") - 3
            return _written(here, "", depth, url[len(here) :], form)
        return urls[0] if urls else None

    def _by_proxy(self, target: str) -> list[str]:
        """A reader would tunnel for https."""
        if target.startswith(AT):
            return ["http://" + target.removeprefix(AT)]
        mount = self._mounts.mount_of(target)
        urls = [url + mount.rest(target)[1:] for url in mount.urls if url] if mount else []
        plain = [re.sub("^https:", "http:", url) for url in urls]
        return plain + [re.sub("^https:(//[^/]*)", r"http:\1:443", url) for url in urls]

    def _is_foreign(self, target: str) -> bool:
        if not self._view.confined or not (urls := self._urls(target)):
            return False
        return not {*map(_server, urls)} <= {*map(_server, self.base.meant)}

    def _meant(self, written: str, base: Base) -> tuple[str, ...]:
        if not written or len(written) > MAX_LINK_LENGTH or _AMBIGUOUS.search(written):
            return ()
        if _SCHEME.match(written):
            return (_joined(OWN, written),) if is_whole(written) else ()
        bases = base.meant or (("https:", "http:") if written.startswith("//") else ())
        return tuple(_joined(url, written) for url in bases)

    def _urls(self, target: str) -> tuple[str, ...]:
        if target.startswith(AT):
            return (url,) if (url := url_for(self._mounts.hosts, target)) else ()
        if DETOUR in target or not (mount := self._mounts.mount_of(target)):
            return ()
        return tuple(url + mount.rest(target)[1:] for url in mount.urls if url)

    def _target(self, url: str) -> str | None:
        """A server behind something that ends the TLS for it writes http in its own links."""
        target = self._mounts.target_of(url, by_proxy=True)
        return None if target and target.startswith("/-/") and not self._view.proxied else target

    def _arrival(self, url: str) -> str | None:
        if self._view.proxied:
            return self._target(url) if url[:5].lower() == "http:" else None
        return url.removeprefix(self._root) if url.startswith(self._root + "/") else None


class Follower(Linker):
    """For a reader inside xorcast, which takes `OWN` and a target for a web server's file."""

    def __init__(self, mounts: Map, name: str) -> None:
        super().__init__(mounts, name, View(), Form.WHOLE)
        self._in_folder = not is_target(name)

    def link(
        self, written: str, form: Form | None = None, noted: bool = True, base: Base | None = None
    ) -> str:
        base = base or self.base
        if self._in_folder and written and not (base.meant or _SCHEME.match(written)):
            target = self._arrival(_joined(base.seen, written))
            if target and self._mounts.is_web(target) and not _AMBIGUOUS.search(written):
                return OWN + target
        return super().link(written, form, noted, base)

    def with_query(self, written: str) -> str:
        head, tail = parted(written)
        return self.link(head) + tail


def parted(link: str) -> tuple[str, str]:
    """Before its query or fragment, and from there on."""
    head = link.partition("#")[0].partition("?")[0]
    return head, link[len(head) :]


def is_whole(link: str) -> bool:
    """Whether it names a web server."""
    return _WHOLE.match(link) is not None


def _written(server: str, prefix: str, depth: int, path: str, form: Form) -> str:
    if form is Form.RELATIVE or (form is Form.PATH and path.startswith("//")):
        return ("../" * depth or "./") + path[1:]
    return (prefix if form is Form.PATH else server + prefix) + path


def _server(url: str) -> str:
    return _joined(url, "/")[:-1].lower()


def _joined(base: str, reference: str) -> str:
    """RFC 3986, 5.2. urljoin() drops empty steps, and keeps the dots of a whole URL."""
    above, own = _URL.fullmatch(base), _URL.fullmatch(reference)
    assert above
    assert own
    path = own[3]
    if not (own[2] or path.startswith("/")):
        path = above[3][: above[3].rfind("/") + 1] + path if path else above[3]
    if "/." in path:
        steps = list[str]()
        for step in (written := path.split("/")[1:]):
            if step == "..":
                del steps[-1:]
            elif step != ".":
                steps.append(step)
        path = "/" + "/".join([*steps, ""] if written[-1] in (".", "..") else steps)
    return f"{own[1] or above[1]}{own[2] or above[2]}{path or '/'}"
