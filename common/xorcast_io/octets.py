"""Lets aiohttp write header bytes that are no UTF-8, in requests and responses alike.

It reads such bytes, but has no way to write them. All heads pass one function of its own, which is
wrapped here. Only a head that holds the marks of `xorcast.wire.http.received` comes out otherwise.
"""

import functools

from aiohttp import http_writer
from multidict import CIMultiDict

from xorcast.wire.http import octets


@functools.cache
def write_marked_bytes() -> None:
    """From now on."""
    serialize = http_writer._serialize_headers

    def unmarking(status_line: str, headers: CIMultiDict[str]) -> bytes:
        head = serialize(status_line, headers)
        return head if head.isascii() else octets(head.decode())

    vars(http_writer)["_serialize_headers"] = unmarking
