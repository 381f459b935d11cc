"""Where the bytes of shares lie. All of them say what they are, so an index can be made again.

A *bin* is 1,024 neighbouring chunk ids. Its large shares are files in its folder, named by id, tag
and CRC-32. Its small ones follow each other in its *pack*, each behind a header that says the same.
One that is erased there is overwritten with zeros, under a header with the id 0. Nothing is synced,
so whoever reads a share checks it. These calls keep no state, and may come from any thread.
"""

import contextlib
import os
import re
import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from xorcast_client.cache.store import Share
from xorcast_io import blobs

BITS = 10  # of the ids in a bin, and of the bins in a group
SMALL = 32 << 10  # a larger share wastes little of its last block, and is worth an inode
BLOCK = 4096
UNSURE, ABSENT = 0, 1  # stamps
FILE = re.compile(r"([1-9]\d{0,18})-([0-9a-f]{16})-([0-9a-f]{8})")
NUMBER = re.compile(r"(0|[1-9]\d{0,15})(\.pack)?")  # a group, a bin's folder or its pack
DRAFTS = ("incoming", "repacking")
HEADER = struct.Struct(">4sQ8sII")  # the magic, id, tag, size and CRC-32
_MAGIC = b"\xd7xc\x02"
_LONGEST_PACK = 8 * SMALL << BITS  # that is searched for headers

Placed = tuple[int, Share]


class Survey(NamedTuple):
    shares: list[Placed]  # an id may be there more than once
    junk: bool  # the pack has bytes under no header


class Bins:
    def __init__(self, home: str) -> None:
        self.home = home

    def folder(self, number: int) -> str:
        return f"{self.home}/{number >> BITS}/{number}"

    def pack(self, number: int) -> str:
        return f"{self.home}/{number >> BITS}/{number}.pack"

    def file(self, chunk: int, share: Share) -> str:
        return f"{self.folder(chunk >> BITS)}/{chunk}-{share.tag.hex()}-{share.checksum:08x}"

    def read(self, chunk: int, share: Share) -> bytes:
        """Unchecked. Raises OSError."""
        if share.offset < 0:
            return blobs.read(self.file(chunk, share), share.size)
        descriptor = os.open(self.pack(chunk >> BITS), os.O_RDONLY | os.O_NONBLOCK)
        try:
            return os.pread(descriptor, share.size, share.offset + HEADER.size)
        finally:
            os.close(descriptor)

    def write(self, chunk: int, share: Share, data: bytes) -> Share:
        """Returns it with its offset. Raises OSError, and then leaves nothing behind."""
        try:
            return self._write(chunk, share, data)
        except FileNotFoundError:
            folder = self.folder(chunk >> BITS)
            os.makedirs(os.path.dirname(folder) if share.size <= SMALL else folder, exist_ok=True)
            return self._write(chunk, share, data)

    def move_in(self, path: str, chunk: int, share: Share) -> None:
        os.makedirs(self.folder(chunk >> BITS), exist_ok=True)
        os.replace(path, self.file(chunk, share))

    def holds(self, chunk: int, share: Share) -> bool:
        try:
            if share.offset < 0:
                return os.stat(self.file(chunk, share)).st_size == share.size
            with _opened(self.pack(chunk >> BITS), os.O_RDONLY) as pack:
                whole = share.offset + HEADER.size + share.size <= os.fstat(pack).st_size
                return whole and os.pread(pack, HEADER.size, share.offset) == _header(chunk, share)
        except OSError:
            return False

    def erase(self, chunk: int, share: Share) -> bool:
        """False if it was not where it should be."""
        try:
            if share.offset < 0:
                os.unlink(self.file(chunk, share))
                return True
            with _opened(self.pack(chunk >> BITS), os.O_RDWR) as pack:
                if there := os.pread(pack, HEADER.size, share.offset) == _header(chunk, share):
                    os.pwrite(pack, _gap(share.size), share.offset)
                return there
        except OSError:
            return False

    def stamp(self, number: int) -> int:
        """It changes with the bin, unless that is changed twice within one tick of the disk."""
        seen = [_stat(self.folder(number)), _stat(self.pack(number))]
        facts = [one and (one.st_mtime_ns, one.st_size) for one in seen]
        return ABSENT + 1 + crc32(repr(facts).encode()) if any(seen) else ABSENT

    def measure(self, number: int) -> tuple[int, int]:
        """The length of its pack, and the room that the pack and the folder itself take."""
        pack, folder = _stat(self.pack(number)), _stat(self.folder(number))
        return pack.st_size if pack else 0, sum(512 * s.st_blocks for s in (pack, folder) if s)

    def numbers(self, group: int) -> set[int]:
        """The bins that lie in a group."""
        names = (NUMBER.fullmatch(entry.name) for entry in blobs.scan(f"{self.home}/{group}"))
        return {int(name[1]) for name in names if name and int(name[1]) >> BITS == group}

    def survey(self, number: int) -> Survey:
        shares, junk = [], False
        for entry in blobs.scan(self.folder(number)):
            if (found := named(entry)) and found[0] >> BITS == number:
                shares.append(found)
        with contextlib.suppress(OSError), _opened(self.pack(number), os.O_RDONLY) as pack:
            for found in _records(pack, number):
                junk |= not found
                shares += [found] if found and found[0] else []
        return Survey(shares, junk)

    def draft(self, number: int, shares: Iterable[Placed]) -> dict[Placed, int]:
        """Begin a pack without gaps. Returns where each share lies in it. Raises OSError."""
        with open(self._draft, "wb") as draft:
            offsets = self._copy(number, shares, draft.fileno())
            os.fsync(draft.fileno())  # or a power cut could leave neither pack
        return offsets

    def repack(
        self, number: int, drafted: Mapping[Placed, int], shares: Iterable[Placed]
    ) -> dict[Placed, int]:
        """Put the draft in the pack's place, with the `shares` of now. Raises OSError."""
        wanted = set(shares)
        with _opened(self._draft, os.O_WRONLY) as draft:
            for placed in (gone := drafted.keys() - wanted):
                os.pwrite(draft, _gap(placed[1].size), drafted[placed])
            offsets = {one: offset for one, offset in drafted.items() if one not in gone}
            offsets |= self._copy(number, wanted - drafted.keys(), draft)
        os.replace(self._draft, self.pack(number))
        return offsets

    def tidy(self, number: int, packs: bool) -> None:
        """Remove its folder if that is empty, and its pack unless it `packs` something."""
        if not packs:
            blobs.erase(self.pack(number))
        with contextlib.suppress(OSError):
            os.rmdir(self.folder(number))

    def erase_draft(self) -> None:
        blobs.erase(self._draft)

    @property
    def _draft(self) -> str:
        return f"{self.home}/{DRAFTS[1]}"

    def _write(self, chunk: int, share: Share, data: bytes) -> Share:
        if share.size > SMALL:
            blobs.write(self.file(chunk, share), data, f"{self.home}/{DRAFTS[0]}")
            return share
        pack = os.open(self.pack(chunk >> BITS), os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK, 0o666)
        try:
            return share._replace(offset=_append(pack, _header(chunk, share) + data))
        finally:
            os.close(pack)

    def _copy(self, number: int, shares: Iterable[Placed], draft: int) -> dict[Placed, int]:
        offsets, records, end = {}, [], os.lseek(draft, 0, os.SEEK_END)
        with _opened(self.pack(number), os.O_RDONLY) as pack:
            for chunk, share in sorted(shares):
                record = os.pread(pack, length := HEADER.size + share.size, share.offset)
                if len(record) == length and record.startswith(_header(chunk, share)):
                    offsets[chunk, share], end = end, end + length
                    records.append(record)
        _append(draft, b"".join(records))
        return offsets


def bare(share: Share) -> Share:
    """As much as a bin knows of it."""
    return Share(share.tag, share.size, share.checksum, offset=share.offset)


def named(entry: os.DirEntry[str]) -> Placed | None:
    """The share that a file is, by its name."""
    with contextlib.suppress(OSError):
        if (name := FILE.fullmatch(entry.name)) and int(name[1]) < 1 << 63 and entry.is_file():
            share = Share(bytes.fromhex(name[2]), entry.stat().st_size, int(name[3], 16))
            return int(name[1]), share
    return None


def _records(pack: int, number: int) -> Iterator[Placed | None]:
    """None for damage, after which the next header is searched for."""
    offset, end, data = 0, os.fstat(pack).st_size, None
    while 0 <= offset < end:
        head = os.pread(pack, HEADER.size, offset).ljust(HEADER.size)
        magic, chunk, tag, size, checksum = HEADER.unpack(head)
        after = offset + HEADER.size + size
        sound = magic == _MAGIC and size <= SMALL and (not chunk or chunk >> BITS == number)
        # A record that a kill has cut short reaches into the next, or beyond the end.
        if sound and after < end and os.pread(pack, len(_MAGIC), after) != _MAGIC:
            sound = crc32(os.pread(pack, size, offset + HEADER.size)) == checksum
        if sound and after <= end:
            yield chunk, Share(tag, size, checksum, offset=offset)
            offset = after
        else:
            yield None
            data = data or os.pread(pack, min(end, _LONGEST_PACK), 0)
            offset = data.find(_MAGIC, offset + 1)


def _append(descriptor: int, data: bytes) -> int:
    offset, rest = os.lseek(descriptor, 0, os.SEEK_END), memoryview(data)
    try:
        while rest:
            rest = rest[os.write(descriptor, rest) :]
    except OSError:
        os.ftruncate(descriptor, offset)
        raise
    return offset


def _header(chunk: int, share: Share) -> bytes:
    return HEADER.pack(_MAGIC, chunk, share.tag, share.size, share.checksum)


def _gap(size: int) -> bytes:
    return _header(0, Share(b"", size)) + bytes(size)


def _stat(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except OSError:
        return None


@contextlib.contextmanager
def _opened(path: str, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
