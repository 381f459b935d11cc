"""Three ends of a body that aiohttp gets wrong.

Where the connection's end is the body's, it takes a reset for that too. After a malformed chunk it
closes the connection and stops its timer, but tells no reader, who would wait for ever.
And bytes beyond the end, such as a body after HEAD, make it drop a head that came along with them.
"""

import asyncio
import functools
import ssl

import aiohttp
from aiohttp.abc import AbstractResolver
from aiohttp.client_proto import ResponseHandler


def connector(tls: ssl.SSLContext | bool, resolver: AbstractResolver) -> aiohttp.TCPConnector:
    """It uses no connection twice."""
    made = aiohttp.TCPConnector(limit=0, force_close=True, ssl=tls, resolver=resolver)
    handler: type[ResponseHandler] = _HeadFirst
    made._factory = functools.partial(handler, loop=asyncio.get_running_loop())
    return made


class _HeadFirst(ResponseHandler):
    _has_head = False

    def data_received(self, data: bytes) -> None:
        if not self._has_head and (end := data.find(b"\r\n\r\n") + 4) >= 4:
            super().data_received(data[:end])
            self._has_head, data = True, data[end:]
        super().data_received(data)


class WatchedResponse(aiohttp.ClientResponse):
    async def start(self, connection: aiohttp.connector.Connection) -> aiohttp.ClientResponse:
        lost = self._lost = None if connection.protocol is None else connection.protocol.closed
        if lost:
            lost.remove_done_callback(_error_of)  # of the connection's last response
            lost.add_done_callback(_error_of)  # or else asyncio would log it
        await super().start(connection)
        if lost:
            lost.add_done_callback(self._cut)
            self.content.on_eof(lambda: self._forget(lost))
        return self

    async def read_some(self, most: int) -> bytes:
        """Empty only at a true end."""
        lost = self._lost
        if lost and lost.done():
            self._cut(lost)
        data = await self.content.read(most)
        framed = self.content_length is not None or "Transfer-Encoding" in self.headers
        if not (data or framed) and lost and lost.done() and _error_of(lost):
            raise aiohttp.ClientPayloadError
        return data

    def _cut(self, _: asyncio.Future[None]) -> None:
        if not (self.content.is_eof() or self.content.exception()):
            self.content.set_exception(aiohttp.ClientPayloadError())

    def _forget(self, lost: asyncio.Future[None]) -> None:
        lost.remove_done_callback(self._cut)


def _error_of(future: asyncio.Future[None]) -> BaseException | None:
    return None if future.cancelled() else future.exception()
