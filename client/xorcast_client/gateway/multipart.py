"""Several ranges in one response: multipart/byteranges (RFC 9110, 14.6)."""

import secrets
from collections import deque
from collections.abc import AsyncGenerator

from xorcast.wire.http import octets
from xorcast_client.files.files import Files
from xorcast_client.gateway.ranges import Spans, content_range
from xorcast_client.reading.reads import FileInfo, Read

READ_AHEAD = 4 << 20  # bytes for ranges whose turn has not come, split between all responses
_MOST_AHEAD = 16  # chunks


class Frame:
    """What stands between the ranges' bytes. No file can foresee the boundary."""

    def __init__(self, spans: Spans, size: int, content_type: str | None) -> None:
        boundary = secrets.token_hex(16)
        start = f"\r\n--{boundary}\r\n"
        if content_type is not None:
            start += f"Content-Type: {content_type}\r\n"
        self.spans = spans
        self.content_type = f"multipart/byteranges; boundary={boundary}"
        self.end = f"\r\n--{boundary}--\r\n".encode()
        self._start, self._size = octets(start), size

    @property
    def length(self) -> int:
        parts = (len(self.before(span)) + span[1] - span[0] for span in self.spans)
        return sum(parts) + len(self.end)

    def before(self, span: tuple[int, int]) -> bytes:
        return self._start + f"Content-Range: {content_range(span, self._size)}\r\n\r\n".encode()


class Bodies:
    """Begins the next few ranges early, or each of hundreds would cost a round trip."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._open = 0

    async def read(self, name: str, info: FileInfo, frame: Frame) -> AsyncGenerator[bytes]:
        """Yields nothing before the first chunk is here."""
        files, spans, size = self._files, frame.spans, self._files.reading.fetcher.chunk_size
        # A range that begins in the chunk where the last one ended will find it at hand.
        later = deque(
            number
            for number in range(1, len(spans))
            if spans[number][0] // size != (spans[number - 1][1] - 1) // size
        )
        begun: dict[int, Read] = {}

        def begin(number: int) -> None:
            begun[number] = files.open(name)
            files.select(begun[number], info, *spans[number])

        self._open += 1
        try:
            for number, span in enumerate(spans):
                if later and later[0] == number:
                    later.popleft()
                if number not in begun:
                    begin(number)
                while later and len(begun) <= min(_MOST_AHEAD, READ_AHEAD // size // self._open):
                    begin(later.popleft())
                before = frame.before(span)
                async for piece in files.pieces(begun[number]):
                    yield before + piece
                    before = b""
                files.close(begun.pop(number))
            yield frame.end
        finally:
            self._open -= 1
            files.close(*begun.values())
