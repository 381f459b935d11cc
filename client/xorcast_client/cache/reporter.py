"""What one connection tells the origin of the store. No sockets.

It begins with the changes since the origin's mark, if the journal has them all. Otherwise the
origin asks for the inventory a few pages at a time, beside the readers' requests. An origin before
protocol 3 is told everything at once.
"""

from collections.abc import Collection, Iterator

from xorcast.errors import UnavailableError
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.messages import Held, Message, Welcome
from xorcast.wire.resuming import PAGE, Dropped, Inventory, Missed, Recite, Resume, Then
from xorcast_client.cache.journal import Journal
from xorcast_client.cache.store import EXTRA, Share, Store

_PAGES_AT_ONCE = 4  # about 25 kB, for which a reader's request may have to wait


class Reporter:
    """Tell it of each change to the store, and send its `news` before any other message."""

    def __init__(self, store: Store, welcome: Welcome) -> None:
        self.full = False  # the store cannot be written to
        self._store, self._journal = store, Journal(store)
        self._changes: dict[int, bytes | None] = {}  # a tag if kept, None if lost
        self._dropped: dict[int, None] = {}  # by order
        self._resume: Resume | None = None
        self._after: int | None = None  # where the inventory is to go on, once the store can tell
        if (surprises := store.surprises()) is None:
            self._journal.abandon()
        self._journal.add(_listed(surprises))
        if (can := ABILITIES.get(welcome.protocol)) and can.resumes:
            self._resume, doubtful = self._journal.resume(welcome.mark)
            for chunk in doubtful:
                if share := store.shares.get(chunk):
                    self._changes[chunk] = share.tag
                else:
                    self._dropped[chunk] = None
        else:
            while page := self._page(next(reversed(self._changes), 0), 32 * PAGE):
                self._changes.update((chunk, share.tag) for chunk, share in page)
        self._unlisted = bool(self._resume and self._resume.afresh)  # no page has gone yet

    @property
    def has_news(self) -> bool:
        return bool(self._changes or self._dropped)

    def opening(self) -> Iterator[Message]:
        """All that goes before Ready."""
        if self._resume:
            yield self._resume
        yield from self.news()
        if self._unlisted:
            yield from self.answer(Recite(0))

    def kept(self, chunk: int, tag: bytes) -> None:
        self._note([chunk], tag)

    def lost(self, chunks: Collection[int]) -> None:
        self._note(chunks, None)

    def drop(self, chunks: Collection[int], moved: Collection[int] = ()) -> None:
        """Drop them, as a frame has ordered. Some have just been `moved` to other ids."""
        held = [*self._drop(chunks), *moved]
        self._journal.add(moved)
        for chunk in chunks:
            # An earlier `kept` must not reach the origin as if it still stood.
            if chunk in self._changes:
                self._changes[chunk] = None
        if self._resume:
            self._dropped.update((chunk, None) for chunk in held if chunk not in self._changes)

    def news(self) -> Iterator[Held]:
        """What the origin has not been told yet."""
        if not self.has_news:
            return
        changes, dropped = [*self._changes.items()], [*self._dropped]
        self._changes, self._dropped = {}, {}
        serial = self._journal.report() if self._resume else 0
        for first in range(0, count := max(len(changes), len(dropped)), PAGE):
            page, gone = changes[first : first + PAGE], tuple(dropped[first : first + PAGE])
            kept = tuple((chunk, tag) for chunk, tag in page if tag is not None)
            lost = tuple(chunk for chunk, tag in page if tag is None)
            yield Held(kept, lost, self.full, gone, serial, bool(serial) and first + PAGE < count)

    def answer(self, message: Missed | Recite) -> Iterator[Message]:
        yield from self.news()
        if isinstance(message, Missed):
            self._drop(message.chunks)
            yield Dropped(self._journal.report())
        else:
            self._after = message.after
            yield from self._recite()

    def look(self) -> Iterator[Message]:
        """Now and then: at what the store has found or lost by itself.

        Raises UnavailableError if only a new connection can tell that.
        """
        surprises = self._store.surprises()
        if surprises is None and not self._unlisted:
            self._journal.abandon()
            raise UnavailableError("the cache has changed too much, and must be listed anew")
        for chunk in _listed(surprises):
            share = self._store.shares.get(chunk)
            self._note([chunk], share.tag if share else None)
        yield from self.news()
        yield from self._recite()

    def _recite(self) -> Iterator[Inventory]:
        """Not while a migration may find more: the origin would send those shares again."""
        if self._after is None or not self._store.complete:
            return
        after, self._after, self._unlisted = self._after, None, False
        page = self._page(after, PAGE)
        for left in reversed(range(_PAGES_AT_ONCE)):
            following = self._page(page[-1][0], PAGE if left else 1) if page else []
            then = Then.END if not following else Then.MORE if left else Then.PAUSE
            yield Inventory.of([(chunk, share.tag) for chunk, share in page], then)
            if not (page := following):
                return

    def _page(self, after: int, most: int) -> list[tuple[int, Share]]:
        return [one for one in self._store.page(after, most) if one[0] < EXTRA]

    def _note(self, chunks: Collection[int], tag: bytes | None) -> None:
        self._journal.add(chunks)
        for chunk in chunks:
            self._changes[chunk] = tag
            self._dropped.pop(chunk, None)

    def _drop(self, chunks: Collection[int]) -> list[int]:
        held = [chunk for chunk in chunks if chunk in self._store.shares]
        self._store.drop(chunks)
        self._journal.add(held)
        return held


def _listed(chunks: list[int] | None) -> list[int]:
    """The origin never hears of a larger site's extra chunks."""
    return [chunk for chunk in chunks or () if chunk < EXTRA]
