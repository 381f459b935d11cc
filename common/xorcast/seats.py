"""Sets of seats are the bits of an integer."""

from collections.abc import Iterable, Iterator


def seats_of(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def mask_of(seats: Iterable[int]) -> int:
    """The seats must be distinct."""
    return sum(1 << seat for seat in seats)
