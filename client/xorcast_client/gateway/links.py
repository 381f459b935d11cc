"""Points the links of a response at the gateway, in its headers and its body."""

import logging
import re
import threading
from collections.abc import Iterable
from functools import partial

from aiohttp import web

from xorcast.wire.http import Headers, header, is_target, names_in
from xorcast_client.gateway import addresses
from xorcast_client.gateway.places import Place
from xorcast_client.gateway.transforms import Rewriter
from xorcast_client.links import documents, hiding
from xorcast_client.links.linker import OWN, Form, Linker, View, is_whole, parted

log = logging.getLogger("xorcast.gateway")

MAX_TOLD = 64  # servers that the log names, and bodies that keep their links

_WITH_LINKS = {"location", "content-location", "link"}
_IN_LINK = re.compile(r'"(?:[^"\\]|\\.?)*+"?|<([^>?#]*+)([^>]*+>?)')  # RFC 8288, section 3
# apt refuses a relative Location, and a hub's client takes its path for an absolute one.
_WANT_PATHS = re.compile("APT|hf_hub/")
_INSTALLS = re.compile("npm|hf_hub/")


def in_headers(request: web.Request, place: Place, headers: Headers) -> Headers:
    """A server's. The origin has made a target of each location below the file's own mount."""
    if not _WITH_LINKS & names_in(headers):
        return headers
    view = addresses.view_of(request, place)
    linker = Linker(place.library, place.path, view, Form.PATH)
    own = (mounts := place.library).mount_of(place.path)
    wants_path = _WANT_PATHS.search(request.headers.get("User-Agent", ""))

    def location(value: str, form: Form) -> str:
        head, tail = parted(value)
        if own and any(own.urls) and is_target(head) and mounts.mount_of(head) != own:
            head = own.urls[0] + own.rest(head)[1:]  # an inner mount has another file there
        new = linker.spelled(head, form) if is_target(head) else linker.link(head, form)
        return (new or head) + tail

    def member(found: re.Match[str]) -> str:
        """Those who page by it expect a whole URL or a path, whichever their server gives."""
        if not found[1]:
            return found[0]
        return f"<{linker.link(found[1], Form.WHOLE if is_whole(found[1]) else None)}{found[2]}"

    result, varies = [], False
    for key, given in headers:
        value = given
        if key.lower() == "location":
            value = location(given, Form.PATH if wants_path else Form.RELATIVE)
        elif key.lower() == "content-location":
            value = location(given, Form.PATH)
        elif key.lower() == "link":
            value = _IN_LINK.sub(member, given)
        varies |= value != given and (view.server in value or bool(view.prefix))
        result.append((key, value))
    return (*result, *[("Vary", addresses.VARY)] * varies)


def may_be_a_feed(request: web.Request, headers: Headers) -> bool:
    """Of a body without a length. Plain JSON may never end, and must then not be waited for."""
    plain = header(headers, "content-type").lower().startswith("application/json")
    asker = request.headers.get("User-Agent", "") + request.headers.get("Accept", "")
    return plain and not ({"etag", "last-modified"} & names_in(headers) or _INSTALLS.search(asker))


class Links:
    """Rewrites bodies, and logs each server once to which links lead past the gateway."""

    def __init__(self) -> None:
        self._told: set[str] = set()
        self._kept: set[tuple[str, str]] = set()  # mounts and reasons
        self._telling = threading.Lock()

    def rewriter(
        self, request: web.Request, place: Place, name: str, headers: Headers
    ) -> Rewriter | None:
        mounts, wanted = place.library, request.headers.get("Pacote-Req-Type", "")
        hide = partial(hiding.hidden, keys=(keys := hiding.keys_of(mounts, name, headers)))
        unusable = partial(self._keep, mounts.lane_of(name))
        if not (kind := documents.kind_of(mounts, name, headers, wanted)):
            return Rewriter(f"hidden {keys}", hide, (), unusable) if keys else None
        view = addresses.view_of(request, place)
        if not kind.holds_address:
            view = view._replace(server=OWN)

        def apply(body: bytes) -> bytes:
            linker = Linker(mounts, name, view, kind.form)
            body = documents.rewritten(kind, body, linker, unusable)
            self._tell(linker.past)
            return hide(body)

        vary = (addresses.VARY,) if kind.holds_address and not view.proxied else ()
        return Rewriter(f"{kind.name} {hash(mounts)} {view}", apply, vary, unusable)

    def redirected(self, place: Place, headers: Headers) -> None:
        if is_whole(location := header(headers, "location")) and not is_target(location):
            linker = Linker(place.library, place.path, View(), Form.PATH)
            linker.link(parted(location)[0])
            self._tell(linker.past)

    def _keep(self, mount: str, why: str) -> None:
        """From any thread."""
        with self._telling:
            if (mount, why) in self._kept or len(self._kept) >= MAX_TOLD:
                return
            self._kept.add((mount, why))
        log.warning(
            "a body below %s keeps its links, which may lead past the gateway: %s", mount, why
        )

    def _tell(self, servers: Iterable[str]) -> None:
        """From any thread. No path is named, since it may be a secret."""
        for server in servers:
            with self._telling:
                if server in self._told or len(self._told) >= MAX_TOLD:
                    continue
                self._told.add(server)
                last = "; no further server will be named" * (len(self._told) == MAX_TOLD)
            advice = f"to cache its files, give the origin --mount /PREFIX={server}{last}"
            log.warning("links lead past the gateway to %s: %s", server, advice)
