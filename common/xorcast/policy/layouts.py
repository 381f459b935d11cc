"""The layouts that coexist in the caches, and which chunks of the shared list each one has."""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

from xorcast.limits import MAX_LAYOUTS
from xorcast.placement.choose import choose_placement
from xorcast.placement.layout import Layout, Placement, placement_of
from xorcast.policy.entry import BYTE, Entry

OWN_STEPS = 8


class Aim(NamedTuple):
    """How new chunks are kept."""

    seats: int
    share: Fraction
    own: int = 0  # eighths of a cache that each client may fill with its own whole chunks
    learned: bool = False  # from the requests, and not from flags or the library's size


class Layouts:
    """Number 0 is the founding layout: the one in Welcome, and all that protocol 1 knows."""

    def __init__(self, founding: Placement, known: Mapping[int, Layout]) -> None:
        self.placements = {number: placement_of(layout) for number, layout in known.items()}
        self.placements[0] = self.founding = founding
        self.members: dict[int, OrderedDict[Entry, None]] = {
            number: OrderedDict() for number in self.placements
        }
        self.lengths: Counter[int] = Counter()  # of each one's members, in bytes
        self.shelved: Counter[int] = Counter()  # further members, which `lengths` counts too
        self.current = 0  # the one in force
        self.whole = self._register(founding.seats, Fraction(1))

    @property
    def known(self) -> dict[int, Layout]:
        return {number: placement.layout for number, placement in self.placements.items()}

    def choose(self, aim: Aim | None) -> Placement:
        """Put the aim's layout in force, or the founding one; unless too many are in use."""
        number = self._number(aim.seats, aim.share) if aim else 0
        self.current = self.current if number is None else number
        return self.placements[self.current]

    def weight(self, layout: int, length: int) -> int:
        kept, whole = self.placements[layout].layout.share
        return length * (kept * BYTE // whole)

    def count(self, layout: int) -> int:
        return len(self.members[layout]) + self.shelved[layout]

    def named(self, numbers: Iterable[int]) -> tuple[tuple[int, Layout], ...]:
        """What a slot must spell out if it uses these."""
        return tuple((n, self.placements[n].layout) for n in sorted(set(numbers)) if n)

    def stale_length(self) -> int:
        """The bytes that would have to be sent to bring every chunk into the layout in force."""
        return sum(size for n, size in self.lengths.items() if n not in (self.current, self.whole))

    def stale_entry(self) -> Entry | None:
        """The latest used of some other layout. Whole chunks move for nothing, so none of those."""
        others = (m for n, m in self.members.items() if m and n not in (self.current, self.whole))
        return next((next(reversed(members)) for members in others), None)

    def add(self, entry: Entry) -> None:
        self.members[entry.layout][entry] = None
        self.lengths[entry.layout] += entry.chunk.length

    def remove(self, entry: Entry) -> None:
        del self.members[entry.layout][entry]
        self.lengths[entry.layout] -= entry.chunk.length

    def note_shelved(self, layout: int, count: int, length: int) -> None:
        """The shelf has so much more, or less."""
        self.shelved[layout] += count
        self.lengths[layout] += length

    def clear_shelved(self) -> None:
        for layout in +self.shelved:
            self.lengths[layout] = sum(entry.chunk.length for entry in self.members[layout])
        self.shelved.clear()

    def _number(self, seats: int, share: Fraction) -> int | None:
        """Unused layouts are forgotten."""
        if share == 1:
            return self.whole
        for number, placement in list(self.placements.items()):
            if (placement.seats, placement.share) == (seats, share):
                return number
        for number in [n for n in self.members if not self.count(n)]:
            if number not in (0, self.whole):
                del self.placements[number], self.members[number], self.lengths[number]
        return self._register(seats, share) if len(self.placements) < MAX_LAYOUTS else None

    def _register(self, seats: int, share: Fraction) -> int:
        for number, placement in sorted(self.placements.items()):
            if (placement.seats, placement.share) == (seats, share):
                return number
        founding = self.founding.layout
        chosen = choose_placement("structured", seats, share, founding.chunk_size, founding.seed)
        number = max(self.placements) + 1
        self.placements[number], self.members[number] = placement_of(chosen.layout), OrderedDict()
        return number
