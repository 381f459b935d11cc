"""A reader that adds next to nothing to a server's time: it checks the bytes off the clock."""

import socket
from collections.abc import Sequence
from urllib.parse import quote

from xorcast_io import runtime
from xorcast_lab.harness.reader import PATIENCE

_MAX_HEAD = 8192


def time_fetches(
    connection: socket.socket, files: Sequence[tuple[str, bytes]]
) -> tuple[float, list[str]]:
    """The seconds for all those names and contents in turn, and what went wrong. It blocks."""
    connection.settimeout(PATIENCE)
    buffer = bytearray(b"\xff") * (_MAX_HEAD + max(len(data) for _, data in files))
    view, seconds = memoryview(buffer), 0.0
    for name, data in files:
        request = f"GET /{quote(name)} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
        began, filled, start = runtime.now(), 0, 0
        try:
            connection.sendall(request)
            while not start or filled < start + len(data):
                if not (count := connection.recv_into(view[filled:])):
                    return seconds, [f"{name}: cut after {filled} bytes"]
                filled += count
                if not start and (end := buffer.find(b"\r\n\r\n", 0, filled)) >= 0:
                    start = end + 4
                    if not buffer.startswith(b"HTTP/1.1 200"):
                        return seconds, [f"{name}: {bytes(buffer[:12])!r}"]
        except OSError as error:
            return seconds, [f"{name}: {error}"]
        seconds += runtime.now() - began
        if filled != start + len(data) or not buffer.startswith(data, start):
            return seconds, [f"{name}: wrong bytes"]
    return seconds, []
