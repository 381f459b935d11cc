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

MAX_TOLD = 64  # servers that the log names

_WITH_LINKS = {"location", "content-location", "link"}
_IN_LINK = re.compile(r'"(?:[^"\\]|\\.?)*+"?|<([^>?#]*+)([^>]*+>?)')  # RFC 8288, section 3
# apt refuses a relative Location, and a hub's client takes its path for an absolute one.
_WANT_PATHS = re.compile("APT|hf_hub/")


def in_headers(request: web.Request, place: Place, headers: Headers) -> Headers:
    """A server's. The origin has made a target of each location below the file's own mount."""
    if not _WITH_LINKS & names_in(headers):
        return headers
    view = addresses.view_of(request, place)
    linker = Linker(place.library, place.path, view, Form.PATH)
    wants_path = _WANT_PATHS.search(request.headers.get("User-Agent", ""))

    def location(value: str, form: Form) -> str:
        head, tail = parted(value)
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


class Links:
    """Rewrites bodies, and logs each server once to which links lead past the gateway."""

    def __init__(self) -> None:
        self._told: set[str] = set()
        self._telling = threading.Lock()

    def rewriter(
        self, request: web.Request, place: Place, name: str, headers: Headers
    ) -> Rewriter | None:
        mounts, wanted = place.library, request.headers.get("Pacote-Req-Type", "")
        hide = partial(hiding.hidden, keys=(keys := hiding.keys_of(mounts, name, headers)))
        if not (kind := documents.kind_of(mounts, name, headers, wanted)):
            return Rewriter(f"hidden {keys}", hide) if keys else None
        view = addresses.view_of(request, place)
        if not kind.holds_address:
            view = view._replace(server=OWN)

        def apply(body: bytes) -> bytes:
            body = documents.rewritten(kind, body, linker := Linker(mounts, name, view, kind.form))
            self._tell(linker.past)
            return hide(body)

        vary = (addresses.VARY,) if kind.holds_address and not view.proxied else ()
        return Rewriter(f"{kind.name} {hash(mounts)} {view}", apply, vary)

    def redirected(self, place: Place, headers: Headers) -> None:
        if is_whole(location := header(headers, "location")) and not is_target(location):
            linker = Linker(place.library, place.path, View(), Form.PATH)
            linker.link(parted(location)[0])
            self._tell(linker.past)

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
