"""When the datagrams' key is renewed.

A client that has left can read the datagrams for as long as its key holds, and AES-GCM's bounds
weaken with the number of messages under one key (RFC 8446, section 5.5). The next key is announced
some time before it is used, so that no datagram overtakes it.
"""

from collections.abc import Callable

from xorcast.repair.cipher import KEY_SIZE, run_of

LIFETIME = 3600.0
MOST_DATAGRAMS = 1 << 27
NOTICE = 10.0


class Keys:
    def __init__(self, random_bytes: Callable[[int], bytes], now: float) -> None:
        self.current = random_bytes(KEY_SIZE)
        self.next = b""  # once it is announced
        self._random_bytes = random_bytes
        self._due = now + LIFETIME
        self._first_serial = 0

    def announce(self, serial: int, now: float) -> bool:
        """True if there is now a `next` key to tell the clients of."""
        if self.next or (now < self._due and serial < self._first_serial + MOST_DATAGRAMS):
            return False
        while not self.next or run_of(self.next) == run_of(self.current):
            self.next = self._random_bytes(KEY_SIZE)
        self._due = now + NOTICE
        return True

    def turn(self, serial: int, now: float) -> bool:
        """True if that one has now become the `current` key."""
        if not self.next or now < self._due:
            return False
        self.current, self.next = self.next, b""
        self._due, self._first_serial = now + LIFETIME, serial
        return True
