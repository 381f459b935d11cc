"""Several ranges in one response: multipart/byteranges (RFC 9110, 14.6)."""

import asyncio
import contextlib
import secrets
from collections import deque
from collections.abc import AsyncGenerator

from xorcast.errors import ChangedError
from xorcast.wire.http import octets
from xorcast_client.gateway.ranges import Spans, content_range
from xorcast_client.link.relays import RelayedError
from xorcast_client.reading.files import FileInfo, Files
from xorcast_io import runtime

READ_AHEAD = 4 << 20  # bytes for ranges whose turn has not come, split between all responses
_MOST_AHEAD = 16  # chunks

_Read = AsyncGenerator[tuple[FileInfo, bytes]]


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

    async def read(
        self, name: str, info: FileInfo, frame: Frame, chunk_size: int
    ) -> AsyncGenerator[bytes]:
        """Yields nothing before the first chunk is here."""
        spans = frame.spans
        reads = [self._files.read(name, info, *span) for span in spans]
        # A range that begins in the chunk where the last one ended will find it at hand.
        later = deque(
            number
            for number in range(1, len(spans))
            if spans[number][0] // chunk_size != (spans[number - 1][1] - 1) // chunk_size
        )
        begun: dict[int, asyncio.Task[bytes]] = {}
        self._open += 1
        try:
            for number, read in enumerate(reads):
                if later and later[0] == number:
                    later.popleft()
                if number not in begun:
                    begun[number] = asyncio.create_task(_first(read))
                room = min(_MOST_AHEAD, READ_AHEAD // chunk_size // self._open)
                while later and len(begun) <= room:
                    coming = later.popleft()
                    begun[coming] = asyncio.create_task(_first(reads[coming]))
                piece = await begun[number]
                del begun[number]
                yield frame.before(spans[number]) + piece
                async for _, piece in read:
                    yield piece
            yield frame.end
        finally:
            self._open -= 1
            async with contextlib.AsyncExitStack() as stack:
                for read in reads:
                    stack.push_async_callback(read.aclose)
                await runtime.cancel(*begun.values())


async def _first(read: _Read) -> bytes:
    try:
        return (await anext(read))[1]
    except RelayedError as error:
        error.relay.close()
        raise ChangedError("the file can no longer be shared") from None
