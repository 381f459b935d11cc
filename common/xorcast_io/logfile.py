"""A log that a thread of its own writes, so that no disk can hold up whoever adds a line."""

import contextlib
import logging
import os
import sys
import threading
import time
from collections import deque
from pathlib import Path

from xorcast.errors import UserError

log = logging.getLogger("xorcast.log")

MAX_WAITING = 8192  # lines; further ones are dropped, and counted
CLOSING_TIME = 2.0
_GATHERING_TIME = 0.1  # or else each line would cost two changes of thread
_WARNING_INTERVAL = 600.0


class LogFile:
    """The path `-` is standard output. All methods are for one thread."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._descriptor = self._open()
        except OSError as error:
            raise UserError(f"cannot write the log {str(path)!r}: {error.strerror}") from None
        self._lines: deque[str] = deque()
        self._refused = self._failed = 0  # lines: for want of room here, and by the disk
        self._torn = False  # the file ends within a line
        self._quiet_until = 0.0
        self._news, self._moved, self._closing = (threading.Event() for _ in range(3))
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    @property
    def lost(self) -> int:
        """Lines that are not in the file."""
        return self._refused + self._failed

    def write(self, line: str) -> None:
        if len(self._lines) < MAX_WAITING:
            self._lines.append(line)
            if not self._news.is_set():
                self._news.set()
        else:
            self._refused += 1
            self._warn("it is too slow")

    def reopen(self) -> None:
        """If the path cannot be opened, the old file goes on."""
        self._moved.set()
        self._news.set()

    def close(self) -> None:
        self._closing.set()
        self._news.set()
        self._thread.join(CLOSING_TIME)

    def _open(self) -> int:
        if str(self._path) == "-":
            return os.dup(sys.stdout.fileno())
        # A pipe that nobody reads would block the opening.
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
        os.set_blocking(descriptor := os.open(self._path, flags, 0o640), True)
        return descriptor

    def _run(self) -> None:
        closing = False
        while not closing:
            self._news.wait()
            self._closing.wait(_GATHERING_TIME)
            self._news.clear()
            closing = self._closing.is_set()
            if self._moved.is_set():
                self._moved.clear()
                self._switch()
            self._store([self._lines.popleft() for _ in range(len(self._lines))])
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def _switch(self) -> None:
        try:
            old, self._descriptor = self._descriptor, self._open()
            os.close(old)
        except OSError as error:
            log.warning("cannot reopen the log %r: %s", str(self._path), error.strerror)

    def _store(self, lines: list[str]) -> None:
        rest = b"\n" * (self._torn and bool(lines)) + "".join(lines).encode()
        try:
            while rest:
                written = os.write(self._descriptor, rest)
                self._torn, rest = not rest.endswith(b"\n", 0, written), rest[written:]
        except OSError as error:
            self._failed += min(len(lines), rest.count(b"\n"))
            self._warn(error.strerror)

    def _warn(self, cause: str | None) -> None:
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + _WARNING_INTERVAL
            log.warning("the log %r has lost %d lines: %s", str(self._path), self.lost, cause)
