"""A body without a length, for one reader, while it arrives in the spool."""

from xorcast.chunks import Chunk
from xorcast.errors import UnavailableError
from xorcast_server.files.upstream.download import Download
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.rules import Stored
from xorcast_server.files.upstream.spool import Spool


class Growing:
    def __init__(
        self, stored: Stored, download: Download, index: Index, spool: Spool, chunk_size: int
    ) -> None:
        self._version, self._download = stored.version, download
        self._index, self._spool, self._chunk_size = index, spool, chunk_size
        self._place = 0
        self._chunk = (-1, b"")  # the last that was read from the spool, by its part
        download.join()

    async def read(self, most: int) -> bytes:
        download, (part, skip) = self._download, divmod(self._place, self._chunk_size)
        download.want(part)

        def in_tail() -> int:
            return self._place - download.next * self._chunk_size

        await download.until(lambda: in_tail() < len(download.tail))
        if download.next > part:
            data = (await self._spooled(part))[skip : skip + most]
        else:
            data = bytes(download.tail[in_tail() : in_tail() + most])
        if not data:
            await download.until(lambda: False)
            if self._place != download.size:
                raise download.error or UnavailableError("the response was not read in time")
        self._place += len(data)
        return data

    def close(self) -> None:
        self._download.leave()

    async def _spooled(self, part: int) -> bytes:
        if self._chunk[0] != part:
            chunk = Chunk(self._index.digest(self._version, part) or b"", self._chunk_size)
            if not (found := await self._spool.get([chunk])):
                raise UnavailableError("the spool has lost a part of the response")
            self._chunk = part, found[chunk]
        return self._chunk[1]
