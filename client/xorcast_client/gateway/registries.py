"""How a registry's client finds its registry behind a gateway, and logs in there. No sockets.

Such a client asks below `/v2/` of the root, so the registry is told by `?ns=`, or else by the first
steps of the image's name. Before that it asks `/v2/` itself where tokens are to be had, and sends a
login only if it is told of a place. So the gateway names itself. The token that it gives stands for
nobody, or merely wraps the login; it is undone before a request goes on. The real token is got by
the origin. So no request goes past the gateway, and an anonymous pull looks anonymous.
"""

import re
from typing import NamedTuple
from urllib.parse import parse_qs

from xorcast.errors import NotFoundError
from xorcast.wire.http import Headers, apart_from, header, without
from xorcast.wire.mounts import Map, Mount

PING, TOKEN = "", "-/token"  # below the API's root; no image's name begins with a dash
_API = "/v2/"
_OURS = "xorcast."
_BASIC = re.compile(r"(?i:basic) +([A-Za-z0-9+/=]{1,8192})")
_UNQUOTABLE = re.compile(r'[^!-~]|["\\]')
_NOBODY = ("", "Og==")  # no login; an empty name and password


class Route(NamedTuple):
    path: str
    query: str
    rest: str  # its path below the API's root


def route(library: Map, path: str, query: str, by_proxy: bool) -> Route | None:
    """None unless it is for a registry. A request by proxy has already named its host."""
    if not (registries := [mount for mount in library.mounts if mount.registry]):
        return None
    mount = library.mount_of(path)
    taken = mount and not mount.registry and mount.prefix.startswith(_API)
    if path.startswith(_API) and not (by_proxy or taken):
        if (rest := path.removeprefix(_API)) in (PING, TOKEN):
            return Route(path, query, rest)
        mount, rest = _chosen(registries, rest, parse_qs(query).get("ns", [""])[0].lower())
    elif mount and mount.registry and path.startswith(_root(mount)):
        rest = path.removeprefix(_root(mount))
    else:
        return None
    return Route(_root(mount) + rest, without(f"?{query}", ("ns",))[1:], rest)


def token_for(authorization: str) -> str:
    login = _BASIC.fullmatch(authorization)
    return _OURS + (login[1] if login else "")


def unwrapped(headers: Headers) -> Headers:
    """With the login that our own token stands for in its place."""
    scheme, _, token = header(headers, "authorization").partition(" ")
    if scheme.lower() != "bearer" or not token.startswith(_OURS):
        return headers
    others, login = apart_from(headers, ("authorization",)), token.removeprefix(_OURS)
    if login in _NOBODY:
        return others
    return (*others, ("Authorization", f"Basic {login}"))


def challenge(written: str, rest: str) -> str:
    """`written` is the URL that the reader asked for, without a query, and `rest` its route's."""
    root, api, _ = written.removesuffix(rest).rpartition(_API)
    realm = _UNQUOTABLE.sub("", (root + api or written.removesuffix(rest)) + TOKEN)
    return f'Bearer realm="{realm}",service="xorcast"'


def _chosen(registries: list[Mount], rest: str, namespace: str) -> tuple[Mount, str]:
    if namespace:
        if mount := next((one for one in registries if namespace in one.registry), None):
            return mount, rest
        raise NotFoundError("no mount stands for the registry that ns names: see registry-name")
    if named := [one for one in registries if rest.startswith(_steps(one))]:
        mount = max(named, key=lambda one: len(_steps(one)))
        return mount, rest.removeprefix(_steps(mount))
    if len(registries) > 1:
        choices = ", ".join(_steps(one) for one in registries)
        raise NotFoundError(f"begin the image's name with that of its registry: {choices}")
    return registries[0], rest


def _steps(mount: Mount) -> str:
    """With which the names of its images begin."""
    return mount.prefix[1:].removeprefix(_API[1:])


def _root(mount: Mount) -> str:
    below = any(url.endswith(_API) for url in mount.urls)
    return mount.prefix if below else mount.prefix + _API[1:]
