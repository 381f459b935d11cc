"""What a site does with a cache of another size than the origin's. No sockets and no clock.

The origin plans for its own size, and lists nothing for the difference.

A *larger* site fills the rest with *extra* chunks: whole ones that it has read or overheard, or
that it is told to cut or drop. They lie in the store under ids that the origin never hears of.

A *smaller* site takes what it is told to keep, evicts for that by itself, and reports the loss. It
spares the *firm* chunks: those of the pins and pushes that the origin has found to fit here.

Both evict by rank, extra chunks first. What is read goes on top, as in LRU, on a clock that counts
the bytes which are read for the first time. What is only overheard enters near the bottom, as in
InnoDB's midpoint insertion: it gets all room that is free, but takes only a tenth from what was
read. A rank is even if the chunk was read.
"""

from collections.abc import Callable, Iterable, Sequence

from cachetools import FIFOCache

from xorcast.buffers import Bytes
from xorcast.chunks import digest_of
from xorcast.wire.messages import TAG_SIZE
from xorcast.wire.sizes import Firm, Size
from xorcast_client.cache.store import EXTRA, Store

MAX_PURGED = 65_536  # tags of which no copy is kept, should one still be dropped or overheard
_START = 1 << 58  # of the clock. Shares that a site of the origin's size stored have the rank 0.
_BELOW = 1 << 62  # the ranks of extra chunks are lower by so much
_BATCH, _BATCHES = 16, 64  # shares that one call looks at
_SLACK = 20  # a size that the disk sets is lower by such a part, and grows by no less

Lose = Callable[[list[int]], None]  # drops shares, and has the origin told


class Room:
    """`wish` is the size that this site was given, if any. It outlasts the connections."""

    def __init__(self, store: Store, wish: int | None = None) -> None:
        self.wish = wish
        self.size = 0  # in force: no more than the disk allows
        self.planned = 0  # the origin's size
        self._store = store
        self._chunk_size = 0
        self._full = False
        self._told: Size | None = None
        self._firm: dict[bytes, int] = {}  # sizes, by tag
        self._firm_size = 0
        self._answered = self._awaits_firm = False
        self._clock = 0  # until it is first needed
        self._purged = FIFOCache[bytes, None](MAX_PURGED)
        self._purge_again = False  # once the store has found all that it holds

    @property
    def known(self) -> bool:
        """Whether an origin has told its size yet. Until then, nothing is to be evicted."""
        return self._told is not None

    @property
    def wanted(self) -> int:
        return self.planned if self.wish is None else self.wish

    @property
    def larger(self) -> bool:
        return self.size > self.planned

    @property
    def smaller(self) -> bool:
        return self.size < self.planned

    @property
    def refuses(self) -> bool:
        """It is full, and its origin is too old to be told that by a Size."""
        return self._full and not self._answered

    def welcomed(self, planned: int, chunk_size: int, answered: bool) -> None:
        """With `answered`, the origin follows each smaller Size with the firm chunks."""
        self.planned, self._chunk_size, self._answered = planned, chunk_size, answered
        self._told = Size(planned)
        self._resize(self.wanted)
        self.measure()

    def measure(self) -> None:
        """Follow the room that the disk has."""
        allowed, wanted = max(0, self._store.room), self.wanted
        size = min(wanted, allowed - allowed // _SLACK)
        grown = size > self.size + (wanted // _SLACK if size < wanted else 0)
        if grown or self.size > allowed:
            self._resize(size)

    def news(self) -> Size | None:
        """If the origin does not know it yet."""
        taken = max(self._store.size, self._firm_size) + self._chunk_size
        self._full = self.smaller and taken > (self.size * 3 // 4 if self._full else self.size)
        told, self._told = self._told, Size(self.size, self._full)
        return None if told == self._told else self._told

    def told(self, firm: Firm) -> None:
        if firm.anew:
            self._firm, self._firm_size = {}, 0
        for tag in firm.freed:
            self._firm_size -= self._firm.pop(tag, 0)
        for tag, size in firm.chunks:
            self._firm_size += size - self._firm.get(tag, 0)
            self._firm[tag] = size
        self._awaits_firm &= firm.more

    def put(self, chunk: int, tag: bytes, data: bytes, whole: bool, lose: Lose) -> bool | None:
        """A share that the origin lists. None if there is no room, and False if the disk fails."""
        store, firm = self._store, self.smaller and self._firm.get(tag) == len(data)
        rank = self._rank(read=firm) if self.size != self.planned else 0
        if whole and (extra := self._extra(tag)):
            rank = max(rank, store.shares[extra].rank + _BELOW)
            store.drop([extra])
        if self.smaller and not firm and len(data) > self.size - self._firm_size:
            return None
        return store.put(chunk, tag, data, rank, whole) if self._make(len(data), lose) else None

    def keep(self, data: Bytes, digest: bytes, read: bool) -> None:
        """All of a chunk has passed."""
        tag, store = digest[:TAG_SIZE], self._store
        if read:
            self._purged.pop(tag, None)  # it is in the library again
        if chunk := store.find(tag, len(data)):
            self.used([chunk], read)
        elif self.larger and tag not in self._purged and self._make(len(data), None):
            store.put(self._new_id(), tag, bytes(data), self._rank(read, len(data)) - _BELOW, True)

    def let_go(self, chunks: Iterable[int]) -> list[int]:
        """The origin is having these dropped. Returns those that have become extra chunks."""
        store, moved = self._store, []
        for chunk in chunks if self.larger else ():
            share = store.shares.get(chunk)
            if share and share.whole and not (share.tag in self._purged or self._extra(share.tag)):
                rank = max(share.rank, self._rank(read=False))
                store.rename(chunk, self._new_id(), rank - _BELOW)
                moved.append(chunk)
        return moved

    def used(self, chunks: Iterable[int], read: bool) -> None:
        """For a reader here, or else to cancel what another site has asked for."""
        for chunk in chunks if self.size != self.planned else ():
            if (share := self._store.shares.get(chunk)) and (share.whole or self.smaller):
                first = share.rank % 2 or not share.rank
                rank = self._rank(read, share.size if first else 0) - _BELOW * (chunk >= EXTRA)
                if rank > share.rank:
                    self._store.rank(chunk, rank)

    def has(self, tag: bytes) -> bool:
        """As an extra chunk."""
        return bool(self._extra(tag))

    def read(self, digest: bytes) -> bytes | None:
        """An extra chunk, which has been checked."""
        if not (extra := self._extra(digest[:TAG_SIZE])):
            return None
        if (data := self._store.get(extra)) is None or digest_of(data) != digest:
            self._store.drop([extra])
            return None
        self.used([extra], read=True)
        return bytes(data)

    def purge(self, tags: Sequence[bytes]) -> None:
        """Also without a wish: extra chunks may be left from an earlier start."""
        store = self._store
        self._purge_again |= bool(tags) and not store.complete
        self._purged.update(dict.fromkeys(tags[-MAX_PURGED:] if self.wish else ()))
        if store.last >= EXTRA:
            store.drop([chunk for tag in tags for chunk in store.tagged(tag) if chunk >= EXTRA])

    def trim(self, lose: Lose | None = None) -> bool:
        """One short step down to the size. Without `lose`, only of extra chunks. True if it did."""
        if self._purge_again and self._store.complete:
            self._purge_again = False
            self.purge(list(self._purged))
        spare = self._store.size - self.size
        return spare > 0 and self._evict(spare, lose) > 0

    def _resize(self, size: int) -> None:
        self.size = size
        self._awaits_firm = self.smaller and self._answered

    def _extra(self, tag: bytes) -> int:
        """Its id, or 0."""
        chunks = self._store.tagged(tag) if self._store.last >= EXTRA else ()
        return next((chunk for chunk in chunks if chunk >= EXTRA), 0)

    def _new_id(self) -> int:
        return max(EXTRA, self._store.last) + 1

    def _make(self, needed: int, lose: Lose | None) -> bool:
        """A cache that is too large need only not grow: `trim` does the rest."""
        spare = min(needed, self._store.size + needed - self.size)
        return needed <= self.size and (spare <= 0 or self._evict(spare, lose) >= spare)

    def _evict(self, spare: int, lose: Lose | None) -> int:
        """Returns the bytes that have gone."""
        store, freed = self._store, 0
        may_lose = self.smaller and not self._awaits_firm
        for _ in range(_BATCHES):
            for chunk, share in (lowest := store.lowest(_BATCH)):
                if chunk >= EXTRA:
                    store.drop([chunk])
                elif not (lose and may_lose):
                    return freed
                elif self._firm.get(share.tag) == share.size:
                    store.rank(chunk, self._rank(read=True))
                    continue
                else:
                    lose([chunk])
                if (freed := freed + share.size) >= spare:
                    return freed
            if len(lowest) < _BATCH:
                break
        return freed

    def _rank(self, read: bool, size: int = 0) -> int:
        """`size` is of what is read for the first time."""
        lag = (self.size - self.planned * self.larger) * 9 // 10 | 1
        if not self._clock:
            listed, extra = self._store.highest(_BELOW), self._store.highest(0)
            top = max(listed or 0, extra + _BELOW if extra else 0)
            self._clock = max(_START, top + lag * (top % 2))
        self._clock += 2 + (size - size % 2) * read
        return self._clock if read else self._clock - lag
