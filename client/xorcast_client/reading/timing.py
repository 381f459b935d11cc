"""What a read needs if its reader times it: a first byte at once, and what the link then took."""

from xorcast.errors import UnavailableError
from xorcast.wire.messages import Get, opening_tag
from xorcast_client.guesses.span import Rung
from xorcast_client.reading.fetches import Fetch


class Timing:
    """Of one segment. The read offers it the chunk that it waits for, and then each that comes."""

    def __init__(self, rung: Rung, asked_at: float) -> None:
        self.rung, self.asked_at = rung, asked_at
        self.awaited = 0  # bytes of chunks that have crossed the link since the reader asked
        self.awaited_until = 0.0
        self._begun = False
        self._opened = b""  # what has gone out before its chunk

    def peek(self, offset: int) -> int:
        """For the `Get` of the chunk in which the next byte has that offset."""
        return 0 if self._begun else 1 + offset

    def opening(self, fetch: Fetch, version: str, offset: int) -> bytes:
        """The read's first byte, once, if the origin has sent it with the right tag."""
        opening, found, get = fetch.opening, fetch.announced, fetch.asked
        if self._begun or not (opening and found and isinstance(get, Get)):
            return b""
        if (found.version.hex(), get.peek, len(opening.byte)) != (version, 1 + offset, 1):
            return b""
        if opening.tag == opening_tag(found.digest, offset, opening.byte):
            self._begun, self._opened = True, opening.byte
        return self._opened

    def crossed(self, fetch: Fetch, size: int) -> None:
        self.awaited += size
        self.awaited_until = max(self.awaited_until, fetch.settled_at)

    def rest_of(self, piece: bytes) -> bytes:
        """A verified piece, without what has gone out already."""
        opened, self._opened, self._begun = self._opened, b"", True
        if not piece.startswith(opened):
            raise UnavailableError("the origin sent a first byte that its chunk belies")
        return piece[len(opened) :]
