"""The catalogue's entries: by name and by version, and what is unsaved.

Memory holds them within a limit. With a file, the stalest are unloaded and read again on demand,
and the table is then *partial*. Without one, those of the least worth are lost.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple, Protocol

from xorcast_client.cache.entries import Entry

MAX_BYTES = 24 << 20  # of memory, by the entries' estimates
MAX_VARIANTS = 4  # of one name
LATEST = 16  # names that stay in memory, however long their files are
_FIRST_SWEEP = 8 << 20
_SWEPT = 0.9  # of the limit, so that sweeps are rare


class Worth(IntEnum):
    """The least goes first."""

    DEAD = 0  # none of its chunks is held whole
    PART = 1
    WHOLE = 2
    PUSHED = 3
    PINNED = 4


class Place(NamedTuple):
    """Of a stored row, in the order of paths."""

    path: bytes
    row: int = 0
    key: bytes = b""


class Stored(Protocol):
    """The rows as they were last saved."""

    def read(self, key: bytes) -> list[Entry] | None:
        """None if they are damaged."""

    def keys_of(self, version: bytes) -> list[bytes]: ...

    def places(self, after: Place, last: bytes, most: int, kept: bool = False) -> list[Place]:
        """Up to the path `last`. With `kept`, only of pushed and pinned files."""

    def pins(self) -> list[tuple[bytes, bytes]]:
        """Keys and versions."""

    def further(self, most: int) -> list[bytes]:
        """The next keys of an endless round."""


class Table:
    """`revive` is told of each entry that is read back, and may change or remove it."""

    def __init__(
        self, worth: Callable[[Entry], Worth], revive: Callable[[bytes, Entry], None]
    ) -> None:
        self.size = 0
        self.partial = False
        self.saving: set[bytes] = set()  # keys, of rows on their way to the file
        self.anew = False  # what the file has is void
        self._file: Stored | None = None
        self._revive = revive
        self.unsaved: set[bytes] = set()  # keys
        self.renewed: set[bytes] = set()  # the same, but in no hurry
        self.mislaid: set[tuple[bytes, bytes]] = set()  # keys and versions of pins that have left
        self._worth = worth
        self._entries: OrderedDict[bytes, tuple[Entry, ...]] = OrderedDict()  # the stalest first
        self._keys: dict[bytes, tuple[bytes, ...]] = {}  # by version
        self._sweep_at, self._unload_at = min(_FIRST_SWEEP, MAX_BYTES), MAX_BYTES

    def __iter__(self) -> Iterator[tuple[bytes, Entry]]:
        """Those in memory."""
        return iter([(key, one) for key, variants in self._entries.items() for one in variants])

    @property
    def stored(self) -> Stored | None:
        """If it has more than memory."""
        return self._file if self.partial else None

    def attach(self, file: Stored, keys: Iterable[bytes] = (), more: bool = False) -> None:
        self._file, self.partial = file, more
        for key in keys:
            self._load(file, key)

    def detach(self) -> None:
        """The file is gone, with all that only it had."""
        self._file, self.partial = None, False

    def clear(self) -> None:
        if stored := self.stored:
            self.mislaid.update(stored.pins())
            self.partial, self.anew = False, True
        for key, entry in self:
            self.remove(key, entry)

    def has_loaded(self, key: bytes) -> bool:
        return key in self._entries

    def variants(self, key: bytes) -> tuple[Entry, ...]:
        if self.partial and self._file and key not in self._entries and self._is_saved(key):
            self._load(self._file, key)
        return self._entries.get(key, ())

    def find(self, key: bytes, version: bytes) -> Entry | None:
        return next((one for one in self.variants(key) if one.found.version == version), None)

    def of_version(self, version: bytes) -> list[tuple[bytes, Entry]]:
        stored = self.stored.keys_of(version) if self.stored else ()
        keys = dict.fromkeys((*self._keys.get(version, ()), *stored))
        found = ((key, self.find(key, version)) for key in keys)
        return [(key, entry) for key, entry in found if entry]

    def put(self, key: bytes, entry: Entry, renewed: bool = False) -> None:
        """It is new, has changed, or has only been `renewed`: its old row would still do."""
        if entry not in (variants := self.variants(key)):
            if len(variants) >= MAX_VARIANTS:
                self.remove(key, min(variants, key=lambda one: (one.pinned, one.confirmed)))
            self._enter(key, entry)
        self._weigh(entry)
        (self.renewed if renewed else self.unsaved).add(key)
        self.use(key, entry)

    def use(self, key: bytes, entry: Entry) -> None:
        entry.recent = True
        self._entries.move_to_end(key)

    def remove(self, key: bytes, entry: Entry) -> None:
        self._leave(key, entry)
        self.unsaved.add(key)
        if entry.pinned:
            self.mislaid.add((key, entry.found.version))

    def unload(self, key: bytes) -> None:
        """If the file has it as it is. An entry that lacks a hash is in no file, and is lost."""
        if self._file and not self.anew and self._is_saved(key):
            self.partial = True
            for entry in self._entries.get(key, ()):
                self._leave(key, entry)

    def trim(self) -> None:
        """No entry that was found before it may be changed after it."""
        if not self._file:
            self._sweep()
        elif self.size > self._unload_at:
            for key in list(self._entries)[:-LATEST]:
                if self.size <= _SWEPT * MAX_BYTES:
                    break
                self.unload(key)
            # What is unsaved stays, and is not gone through again at once.
            self._unload_at = max(MAX_BYTES, self.size + MAX_BYTES // 32)
        elif self.size <= MAX_BYTES:
            self._unload_at = MAX_BYTES

    def _is_saved(self, key: bytes) -> bool:
        return not (key in self.unsaved or key in self.saving or key in self.renewed)

    def _load(self, file: Stored, key: bytes) -> None:
        if (entries := file.read(key)) is None:
            self.unsaved.add(key)
        variants = {entry.found.version: entry for entry in entries or ()}.values()
        for entry in variants:
            self._enter(key, entry)
            self._weigh(entry)
        for entry in variants:
            self._revive(key, entry)

    def _enter(self, key: bytes, entry: Entry) -> None:
        self._entries[key] = (*self._entries.get(key, ()), entry)
        self._keys[entry.found.version] = (*self._keys.get(entry.found.version, ()), key)

    def _weigh(self, entry: Entry) -> None:
        former, entry.cost = entry.cost, entry.weigh()
        self.size += entry.cost - former

    def _leave(self, key: bytes, entry: Entry) -> None:
        version = entry.found.version
        self._entries[key] = tuple(one for one in self._entries[key] if one is not entry)
        self._keys[version] = tuple(other for other in self._keys[version] if other != key)
        if not self._entries[key]:
            del self._entries[key]
        if not self._keys[version]:
            del self._keys[version]
        self.size -= entry.cost

    def _sweep(self) -> None:
        """Whenever the table has doubled, what is dead and has not been used since goes."""
        if self.size <= self._sweep_at:
            return
        rated = [(self._worth(entry), key, entry) for key, entry in self]
        for worth, key, entry in sorted(rated, key=lambda one: one[0]):
            if self.size > _SWEPT * MAX_BYTES or not (worth or entry.recent):
                entry.pinned = False  # to be told of it again would only push another out
                self.remove(key, entry)
            entry.recent = False
        self._sweep_at = min(MAX_BYTES, max(_FIRST_SWEEP, 2 * self.size))
