"""The messages of a site whose cache has another size than the origin's."""

from typing import NamedTuple


class Size(NamedTuple):
    """Until it says so, a client has the size of its Welcome."""

    size: int  # bytes
    full: bool = False  # it is smaller, and takes a share only in place of another


class Firm(NamedTuple):
    """Changes to the pushed chunks that a smaller site must not evict."""

    chunks: tuple[tuple[bytes, int], ...] = ()  # tags and lengths
    freed: tuple[bytes, ...] = ()  # tags
    anew: bool = False  # all earlier ones are freed
    more: bool = False  # another Firm follows at once
