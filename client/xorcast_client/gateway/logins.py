"""What the gateway itself tells a registry's client. `registries.py` says why."""

from aiohttp import web

from xorcast_client.gateway import addresses, heads, registries
from xorcast_client.gateway.places import Place

_TOKEN_LIFE = 86_400  # seconds; it works for as long as the login in it does
_OURS = {"Docker-Distribution-API-Version": "registry/2.0", "Cache-Control": "no-store"}
_CHALLENGE = web.RequestKey("challenge", str)


def answer(request: web.Request, place: Place, route: registries.Route) -> web.Response | None:
    """None if it is for the registry, whose challenge will then be replaced."""
    view = addresses.view_of(request, place)
    written = view.proxied or view.server + view.prefix + request.rel_url.raw_path
    request[_CHALLENGE] = challenge = registries.challenge(written, route.rest)
    login = request.headers.get("Authorization", "")
    if route.rest == registries.TOKEN:
        token = registries.token_for(login)
        return web.json_response({"token": token, "expires_in": _TOKEN_LIFE}, headers=_OURS)
    if route.rest != registries.PING:
        return None
    if login:
        return web.json_response({}, headers=_OURS)
    return heads.text(401, "get a token first", _OURS | {"WWW-Authenticate": challenge})


async def amend(request: web.Request, response: web.StreamResponse) -> None:
    """The registry's own realm would lead past the gateway."""
    given = response.headers.getall("WWW-Authenticate", ()) if _CHALLENGE in request else ()
    if any("bearer" in line.lower() for line in given):
        response.headers["WWW-Authenticate"] = request[_CHALLENGE]
