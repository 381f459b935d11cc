"""A program that holds every frame for a while between two tap devices, in both directions.

Usage: delay_line.py SECONDS NAME NAME. It makes the devices in the namespace that it runs in,
prints one line of JSON, and ends with its input. It needs no netem, which many kernels lack.
"""

import contextlib
import fcntl
import json
import os
import select
import struct
import sys
import time
from collections import deque

_TUNSETIFF = 0x400454CA
_BARE_TAP = 0x1002  # IFF_TAP | IFF_NO_PI: Ethernet frames, with nothing before them
_MAX_FRAME = 2048
_BATCH = 64  # frames read before those that are due get their turn
_MAX_HELD = 200_000  # frames; beyond it they wait in the devices' own bounded queues


def _open_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _BARE_TAP))
    return tap


def _relay(seconds: float, one: int, other: int) -> None:
    across, launcher = {one: other, other: one}, sys.stdin.fileno()
    held: deque[tuple[float, int, bytes]] = deque()  # all wait equally long, so this is in order
    while True:
        wait = max(0.0, held[0][0] - time.monotonic()) if held else None
        sources = [launcher, *across] if len(held) < _MAX_HELD else [launcher]
        for source in select.select(sources, [], [], wait)[0]:
            if source == launcher:
                return
            with contextlib.suppress(BlockingIOError):
                for _ in range(_BATCH):
                    frame = os.read(source, _MAX_FRAME)
                    held.append((time.monotonic() + seconds, across[source], frame))
        now = time.monotonic()
        while held and held[0][0] <= now:
            _, tap, frame = held.popleft()
            with contextlib.suppress(OSError):  # the device is not up yet
                os.write(tap, frame)


def main() -> None:
    seconds, *names = sys.argv[1:]
    try:
        one, other = map(_open_tap, names)
    except OSError as error:
        print(json.dumps({"error": f"a link with delay needs /dev/net/tun: {error.strerror}"}))
        return
    print("{}", flush=True)
    _relay(float(seconds), one, other)


if __name__ == "__main__":
    main()
