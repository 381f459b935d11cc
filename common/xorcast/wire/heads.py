"""The headers of answers in HPACK (RFC 7541): a line that has lately crossed costs one byte.

HPACK matches only whole lines. So unlike a general compressor, it lets nobody guess at another
reader's cookie or signed link letter by letter from the sizes of messages. No sockets.
"""

import logging
from typing import cast

import hpack

from xorcast.errors import PeerError
from xorcast.limits import MAX_MESSAGE_SIZE
from xorcast.wire.http import Headers
from xorcast.wire.messages import Found, Head, Message, Relayed

logging.getLogger("hpack").setLevel(logging.INFO)  # below that it logs the headers


class HeadWriter:
    """One for each connection. All that it returns must be sent, in that order."""

    def __init__(self) -> None:
        self._encoder = hpack.Encoder()

    def split(self, message: Message) -> tuple[Message, ...]:
        if not (isinstance(message, Found | Relayed) and message.headers):
            return (message,)
        # Huffman's code would save a few bytes, and take most of the time.
        block = self._encoder.encode(message.headers, huffman=False)
        return Head(block), message._replace(headers=())


class HeadReader:
    """One for each connection. It must see every message."""

    def __init__(self) -> None:
        self._decoder = hpack.Decoder(MAX_MESSAGE_SIZE)
        self._head: Head | None = None

    def joined(self, message: Message) -> Message | None:
        """None for a Head."""
        head, self._head = self._head, None
        if head is None and isinstance(message, Head):
            self._head = message
            return None
        if head is None:
            return message
        if not isinstance(message, Found | Relayed):
            raise PeerError("a Head without its answer")
        try:
            lines = cast(Headers, self._decoder.decode(head.block))  # as text
        except hpack.HPACKError:
            raise PeerError("a Head that is no HPACK") from None
        return message._replace(headers=tuple((key, value) for key, value in lines))
