"""The shares of one owner: the bins, their index, and where the two may differ.

The bins are the truth. A share is in its bin once `put` returns, and the index follows in batches.
With each bin the index keeps a *stamp* of its times, taken when the bin had been quiet for a while.
So after any kind of stop, or a change from outside, the bins to look into are those whose stamp
differs. They become *suspects*, as does one in which a share was missed. A drop that cannot be done
at once *dooms* its id, so that what a later look finds of it is erased and not taken in.
"""

from collections.abc import Collection

from zlib_ng.zlib_ng import crc32

from xorcast_client.cache.disk.bins import BITS, BLOCK, DRAFTS, UNSURE, Bins
from xorcast_client.cache.disk.index import MAX_ID, Index
from xorcast_client.cache.disk.index_file import Batch, Pack
from xorcast_client.cache.store import EXTRA, Share
from xorcast_io import blobs

MAX_SURPRISES = 8192
AT_ONCE = 64  # shares that one drop erases by itself
QUIET_TIME = 2.5  # seconds; the coarsest disks count in twos
_MOST_CHECKED = 1 << 16
_LOWEST = -1 << 62  # a rank


class Home:
    def __init__(self, path: str, losses: int = 0) -> None:
        self.bins = Bins(path)
        for draft in DRAFTS:
            blobs.erase(f"{path}/{draft}")
        self.index = Index(self.bins)
        self.losses = losses
        self.complete = False
        self.spoiled = False  # a chore has found a share that is there, but not whole
        self.suspects: set[int] = set()  # bins
        self.wasteful: set[int] = set()  # bins whose pack should be made anew
        self.doomed: dict[int, int] = {}  # by bin, a bit for each id
        self.surprises: set[int] | None = set()  # None if they are too many
        self.checked: set[int] = set()  # large shares whose CRC has been right
        self._touched: set[int] = set()  # bins, since the last batch
        self._thinned: set[int] = set()  # bins whose packs have got gaps since the last write
        self._unstamped: dict[int, float] = {}  # bins, and since when each has been quiet
        self._unsaved: dict[int, int] = {}  # stamps

    def get(self, chunk: int, share: Share) -> bytes:
        """Raises OSError."""
        try:
            data = self.bins.read(chunk, share)
            if len(data) < share.size or not (
                chunk in self.checked or crc32(data) == share.checksum
            ):
                raise OSError(0, "a wrong checksum")
        except OSError:
            self.suspects.add(chunk >> BITS)
            raise
        self._note_checked(chunk, share)
        return data

    def put(self, chunk: int, share: Share, data: bytes) -> None:
        """Raises OSError."""
        if former := self.index.get(chunk):
            self._remove(chunk, former, erase=True)
        self.enter(chunk, share := self.bins.write(chunk, share, data))
        self._note_checked(chunk, share)

    def rename(self, chunk: int, share: Share, new: int, rank: int) -> None:
        """Of a share that is a file. Raises OSError."""
        self.bins.move_in(self.bins.file(chunk, share), new, share)
        self.enter(chunk, None)
        self.enter(new, share._replace(rank=rank))

    def drop(self, chunks: Collection[int]) -> None:
        erased = 0
        for chunk in chunks:
            if share := self.index.get(chunk):
                self._remove(chunk, share, erase=erased < AT_ONCE)
                erased += 1
            # The index may not know of every copy yet.
            if (not self.complete or chunk >> BITS in self.suspects) and 0 < chunk <= MAX_ID:
                self._doom(chunk)

    def is_doomed(self, chunk: int) -> bool:
        return bool(self.doomed.get(chunk >> BITS, 0) & _bit(chunk))

    def enter(self, chunk: int, share: Share | None) -> None:
        self.index.set(chunk, share)
        self.losses += not share
        self.checked.discard(chunk)
        self.touch(chunk >> BITS)

    def surprise(self, chunk: int, share: Share | None) -> None:
        """Enter what nobody has asked for."""
        if share and chunk >= EXTRA:
            share = share._replace(whole=True, rank=_LOWEST)
        self.enter(chunk, share)
        if self.surprises is not None:
            self.surprises.add(chunk)
            if len(self.surprises) > MAX_SURPRISES:
                self.surprises = None

    def move(self, chunk: int, offset: int) -> None:
        if share := self.index.get(chunk):
            self.enter(chunk, share._replace(offset=offset))

    def touch(self, number: int) -> None:
        self._touched.add(number)

    def batch(self, note: bytes, now: float, last: bool = False) -> Batch | None:
        """None if the disk has everything. Nothing will change after the `last`."""
        self._unsaved |= dict.fromkeys(self._touched, UNSURE)
        self._unstamped |= dict.fromkeys(self._touched, now)
        self._touched = set()
        for number, since in list(self._unstamped.items()) if self.complete else ():
            if (last or now - since >= QUIET_TIME) and number not in self.suspects:
                self._unsaved[number] = self.bins.stamp(number)
                del self._unstamped[number]
        note = note if self.surprises == set() else b""
        if not (self._unsaved or self.index.unsaved) and note == self.index.note:
            return None
        return self.index.batch(dict(self._unsaved), note)

    def written(self, batch: Batch, packs: dict[int, Pack] | None, tight: bool) -> None:
        """A pack may be a quarter gaps, or a 32nd where the disk is `tight`."""
        thinned, self._thinned = self._thinned, set()
        if packs is None:  # a disk too full for the index needs that room the most
            self.wasteful |= thinned
            return
        if self.index.written(batch):
            self._unsaved = {}
        for number, (length, used, files) in packs.items():
            if not files:
                self.bins.tidy(number, packs=True)
            gaps = length - used
            if gaps > max(length // (32 if tight else 4), BLOCK) or (gaps and not used):
                self.wasteful.add(number)

    def _remove(self, chunk: int, share: Share, erase: bool) -> None:
        self.enter(chunk, None)
        if share.offset >= 0:
            self._thinned.add(chunk >> BITS)
        if not (erase and self.bins.erase(chunk, share)):
            self._doom(chunk)

    def _doom(self, chunk: int) -> None:
        self.doomed[chunk >> BITS] = self.doomed.get(chunk >> BITS, 0) | _bit(chunk)
        self.suspects.add(chunk >> BITS)

    def _note_checked(self, chunk: int, share: Share) -> None:
        if share.offset < 0:
            if len(self.checked) >= _MOST_CHECKED:
                self.checked.clear()
            self.checked.add(chunk)


def _bit(chunk: int) -> int:
    return 1 << (chunk & (1 << BITS) - 1)
