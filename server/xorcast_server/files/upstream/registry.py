"""Requests to a registry, for which the origin gets the bearer token itself."""

import time
from collections.abc import Awaitable, Callable
from contextlib import closing

from xorcast.errors import ForbiddenError, UpstreamError
from xorcast.wire.http import Headers, apart_from, header, only
from xorcast_io import runtime
from xorcast_server.files.upstream import bearer, rules
from xorcast_server.files.upstream.bearer import Token, Tokens
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.reply import Reply

Send = Callable[[str, Headers], Awaitable[Reply]]  # to a URL
_UNNAMED = "gives out its tokens at a place that only allow-redirect can permit"


class Registry:
    def __init__(self, options: UpstreamOptions, failure: Callable[[str], UpstreamError]) -> None:
        self._options, self._failure, self._tokens = options, failure, Tokens()

    async def request(self, url: str, headers: Headers, send: Send, get: Send) -> Reply:
        """`send` makes the reader's kind of request, and `get` a plain one.

        A login among the headers goes to the realm. A token among them is left to its owner.
        """
        login = header(headers, "authorization")
        if login and not login.lower().startswith("basic "):
            return await send(url, headers)
        reply = await send(url, _with(headers, self._tokens.get(url, login, time.time())))
        if reply.status != 401 or not (realm := bearer.realm_of(url, reply.headers)):
            return reply
        reply.close()
        token = await self._token(url, realm, only(headers, ("authorization", "via")), get)
        reply = await send(url, _with(headers, token))
        if token and reply.status != 401:
            self._tokens.put(url, login, token)
        return reply

    async def _token(self, url: str, realm: str, headers: Headers, get: Send) -> Token | None:
        """None if the realm refuses."""
        if not self._options.may_lead(url, realm):
            raise self._failure(_UNNAMED)
        try:
            reply = await get(realm, headers)
        except ForbiddenError:
            raise self._failure(_UNNAMED) from None
        with closing(reply):
            if reply.status >= 400 and not rules.is_passing(reply.status):
                return None
            patience = self._options.upstream_timeout
            answer = await runtime.within(patience, reply.peek(bearer.MAX_ANSWER_SIZE))
        if reply.status == 200 and (token := bearer.token_in(answer or b"", reply.asked_at)):
            return token
        raise self._failure(f"gave no token, with status {reply.status}")


def _with(headers: Headers, token: Token | None) -> Headers:
    if not token:
        return headers
    return (*apart_from(headers, ("authorization",)), ("Authorization", token.authorization))
