"""The catalogue in memory: by name and by version, within a limit, and what is unsaved."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from enum import IntEnum

from xorcast_client.cache.entries import Entry

MAX_BYTES = 128 << 20  # of memory, by the entries' estimates
MAX_VARIANTS = 4  # of one name
_FIRST_SWEEP = 8 << 20
_SWEPT = 0.9  # of the limit, so that sweeps are rare


class Worth(IntEnum):
    """The least goes first."""

    DEAD = 0  # none of its chunks is held whole
    PART = 1
    WHOLE = 2
    PUSHED = 3
    PINNED = 4


class Table:
    def __init__(self, worth: Callable[[Entry], Worth]) -> None:
        self.size = 0
        self.unsaved: set[bytes] = set()  # keys
        self.renewed: set[bytes] = set()  # the same, but in no hurry
        self.mislaid: set[tuple[bytes, bytes]] = set()  # keys and versions of pins that have left
        self._worth = worth
        self._entries: OrderedDict[bytes, tuple[Entry, ...]] = OrderedDict()  # the stalest first
        self._keys: dict[bytes, tuple[bytes, ...]] = {}  # by version
        self._sweep_at = min(_FIRST_SWEEP, MAX_BYTES)

    def __iter__(self) -> Iterator[tuple[bytes, Entry]]:
        return iter([(key, one) for key, variants in self._entries.items() for one in variants])

    def variants(self, key: bytes) -> tuple[Entry, ...]:
        return self._entries.get(key, ())

    def find(self, key: bytes, version: bytes) -> Entry | None:
        return next((one for one in self.variants(key) if one.found.version == version), None)

    def of_version(self, version: bytes) -> list[tuple[bytes, Entry]]:
        found = ((key, self.find(key, version)) for key in self._keys.get(version, ()))
        return [(key, entry) for key, entry in found if entry]

    def put(self, key: bytes, entry: Entry, renewed: bool = False) -> None:
        """It is new, has changed, or has only been `renewed`: its old row would still do."""
        if entry not in (variants := self.variants(key)):
            if len(variants) >= MAX_VARIANTS:
                self.remove(key, min(variants, key=lambda one: (one.pinned, one.confirmed)))
            self._entries[key] = (*self.variants(key), entry)
            self._keys[entry.found.version] = (*self._keys.get(entry.found.version, ()), key)
        self.size -= entry.cost
        entry.cost = entry.weigh()
        self.size += entry.cost
        (self.renewed if renewed else self.unsaved).add(key)
        self.use(key, entry)

    def use(self, key: bytes, entry: Entry) -> None:
        entry.recent = True
        self._entries.move_to_end(key)

    def remove(self, key: bytes, entry: Entry) -> None:
        version = entry.found.version
        self._entries[key] = tuple(one for one in self._entries[key] if one is not entry)
        self._keys[version] = tuple(other for other in self._keys[version] if other != key)
        if not self._entries[key]:
            del self._entries[key]
        if not self._keys[version]:
            del self._keys[version]
        self.size -= entry.cost
        self.unsaved.add(key)
        if entry.pinned:
            self.mislaid.add((key, version))

    def trim(self) -> None:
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
