"""Which small files pass the fan-out, when a very large chunk holds it.

Frames arrive in order, so nothing on the fan-out can pass one that has begun, and a chunk of 4 MiB
takes 7 s at 5 Mbit/s. A small file can still go in its answer. Nobody overhears it there, so each
client earns such bytes from what the fan-out sends: all of them together a quarter of that.
"""

from xorcast.chunks import Want
from xorcast.limits import LARGE_CHUNK_SIZE
from xorcast_server.core.turns import CROWDED_TIME

MAX_FILE = 64 << 10
MAX_SAVED = 256 << 10  # bytes that a client begins with, and can save up
_PART = 1 / 4


class Overtaking:
    """Of one client."""

    def __init__(self, chunk_size: int) -> None:
        self._applies = chunk_size > LARGE_CHUNK_SIZE
        self._saved, self._sent = float(MAX_SAVED), 0

    def suits(self, want: Want, file_size: int) -> bool:
        return self._applies and file_size <= MAX_FILE and want.due is None

    def grants(self, size: int, wait: float, sent: int, clients: int) -> bool:
        """The fan-out has `sent` so many bytes in all, and needs `wait` seconds for its backlog."""
        self._saved = min(MAX_SAVED, self._saved + (sent - self._sent) * _PART / max(1, clients))
        self._sent = sent
        if granted := wait > CROWDED_TIME and size <= self._saved:
            self._saved -= size
        return granted
