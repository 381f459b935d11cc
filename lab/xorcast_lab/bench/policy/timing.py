"""The directory's CPU time for a request, with a list of a given length."""

import random
import time
from collections.abc import Sequence
from fractions import Fraction

from xorcast.chunks import Chunk, Want
from xorcast.placement.choose import choose_placement
from xorcast.policy.directory import Directory
from xorcast.policy.schemes import SCHEMES

_SEATS, _LENGTH, _SHARE = 16, 256 << 10, Fraction(1, 4)
_MISSES = 0.1


def seconds_a_request(listed: int, requests: int) -> float:
    """The list is filled by requests. Then all seats ask at once, mostly for listed chunks."""
    placement = choose_placement("structured", _SEATS, _SHARE, _LENGTH)
    directory = Directory(SCHEMES["adaptive"], placement, listed * _LENGTH * _SHARE)

    def serve(numbers: Sequence[int]) -> None:
        for start in range(0, len(numbers), _SEATS):
            chunks = [Chunk(b"%d" % n, _LENGTH) for n in numbers[start : start + _SEATS]]
            wants = [Want(seat, 0, chunk) for seat, chunk in enumerate(chunks)]
            directory.serve(wants, (1 << _SEATS) - 1)
            directory.holdings.take_changes()

    serve(range(listed))
    rng = random.Random(1)
    numbers = [
        listed + n if rng.random() < _MISSES else rng.randrange(listed) for n in range(requests)
    ]
    began = time.process_time()
    serve(numbers)
    return (time.process_time() - began) / requests
