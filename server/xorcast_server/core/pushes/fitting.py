"""Which pins and pushes fit at the sites whose caches are smaller than the origin's.

A claimed file gets its place at such a site if all of it fits, pins first, and keeps it until its
claim ends. The site is told its chunks as *firm*, and evicts any others by itself. It is sent no
file that has no place there, though it may overhear one.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from xorcast.chunks import Chunk, Source
from xorcast.seats import mask_of
from xorcast.wire.messages import TAG_SIZE
from xorcast.wire.sizes import Firm
from xorcast_server.core.pushes.model import File, Push

_PAGE = 4096  # chunks in one message


@dataclass(slots=True)
class _Place:
    size: int
    sources: list[Source]  # the file's own list, which another version replaces
    told: int = 0  # so many of them


@dataclass
class _Site:
    free: int  # bytes
    new: bool = True
    places: dict[File, _Place] = field(default_factory=dict)
    left_out: dict[File, None] = field(default_factory=dict)
    firm: Counter[Chunk] = field(default_factory=Counter)


class Fitting:
    """Call `news` before anything is sent."""

    def __init__(self) -> None:
        self._sites: dict[int, _Site] = {}  # by seat
        self._smaller = 0
        self._changed: dict[File, None] = {}

    def resized(self, seat: int, size: int | None) -> None:
        """None if it is not smaller, or has left."""
        self._sites.pop(seat, None)
        if size is not None:
            self._sites[seat] = _Site(size)
        self._smaller = mask_of(self._sites)

    def changed(self, file: File) -> None:
        """Its claim has, or its chunks."""
        if self._sites:
            self._changed[file] = None

    def spared(self, file: File) -> int:
        """The seats that are not to be sent it."""
        if not (self._smaller and file.claimed):
            return self._smaller
        return mask_of(seat for seat, site in self._sites.items() if file in site.left_out)

    def may_lose(self, seat: int, chunk: Chunk) -> bool:
        return seat in self._sites and chunk not in self._sites[seat].firm

    def news(self, files: Iterable[File], stirred: set[Push]) -> list[tuple[int, Firm]]:
        """By seat. `files` are all there are; the pushes of those that get a place are stirred."""
        changed, self._changed, news = self._changed, {}, list[tuple[int, Firm]]()
        for seat, site in self._sites.items():
            if site.new or changed:
                touched = _fit(site, files if site.new else changed, stirred)
                news += [(seat, firm) for firm in _pages(site, touched)]
                site.new = False
        return news


def _fit(site: _Site, files: Iterable[File], stirred: set[Push]) -> list[Chunk]:
    """Returns the chunks that may have become firm, or ceased to be."""
    touched, free = list[Chunk](), site.free
    for file in files:
        site.left_out.pop(file, None)
        if (place := site.places.get(file)) and not (
            file.claimed and place.sources is file.sources
        ):
            site.free += site.places.pop(file).size
            touched += (chunks := [source.chunk for source in place.sources[: place.told]])
            site.firm.subtract(chunks)
    waiting = [*site.left_out] if site.free > free else []
    waiting += [file for file in files if file.claimed and file.parts]
    for file in sorted(waiting, key=lambda file: not file.pinned):
        if not (place := site.places.get(file)):
            if file.size > site.free:
                site.left_out[file] = None
                continue
            place = site.places[file] = _Place(file.size, file.sources)
            site.free -= file.size
            site.left_out.pop(file, None)
            stirred.update(file.pushes)
        touched += (chunks := [source.chunk for source in place.sources[place.told :]])
        site.firm.update(chunks)
        place.told = len(place.sources)
    for chunk in touched:
        if not site.firm[chunk]:
            del site.firm[chunk]
    return touched


def _pages(site: _Site, touched: list[Chunk]) -> Iterator[Firm]:
    for first in range(0, len(touched) or site.new, _PAGE):
        page = touched[first : first + _PAGE]
        chunks = tuple((c.digest[:TAG_SIZE], c.length) for c in page if c in site.firm)
        freed = tuple(c.digest[:TAG_SIZE] for c in page if c not in site.firm)
        yield Firm(chunks, freed, site.new and not first, first + _PAGE < len(touched))
