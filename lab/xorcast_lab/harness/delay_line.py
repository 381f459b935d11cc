"""A program that holds every frame for a while between two tap devices, in both directions.

Usage: delay_line.py SECONDS JITTER NAME NAME. It makes the devices in its own namespace, prints
one line of JSON, and ends with its input. It needs no netem, which many kernels lack.

Jitter adds a time that is drawn anew for each stretch of JITTER seconds, and keeps the frames'
order. If each frame drew its own, then on a busy link all would wait for the unluckiest.
"""

import contextlib
import fcntl
import json
import os
import random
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


def _relay(seconds: float, jitter: float, one: int, other: int) -> None:
    across, launcher = {one: other, other: one}, sys.stdin.fileno()
    held = {tap: deque[tuple[float, bytes]]() for tap in across}  # by where they will leave
    extra, drawn_at = dict.fromkeys(across, 0.0), 0.0
    while True:
        due = min((frames[0][0] for frames in held.values() if frames), default=None)
        wait = None if due is None else max(0.0, due - time.monotonic())
        sources = [launcher, *across] if sum(map(len, held.values())) < _MAX_HELD else [launcher]
        for source in select.select(sources, [], [], wait)[0]:
            if source == launcher:
                return
            if jitter and time.monotonic() > drawn_at + jitter:
                extra = {tap: random.uniform(0, jitter) for tap in across}
                drawn_at = time.monotonic()
            with contextlib.suppress(BlockingIOError):
                for _ in range(_BATCH):
                    frame = os.read(source, _MAX_FRAME)
                    due = time.monotonic() + seconds + extra[source]
                    held[across[source]].append((due, frame))
        now = time.monotonic()
        for tap, frames in held.items():
            while frames and frames[0][0] <= now:
                with contextlib.suppress(OSError):  # the device is not up yet
                    os.write(tap, frames.popleft()[1])


def main() -> None:
    seconds, jitter, *names = sys.argv[1:]
    try:
        one, other = map(_open_tap, names)
    except OSError as error:
        print(
            json.dumps(
                {"error": f"a link with delay or jitter needs /dev/net/tun: {error.strerror}"}
            )
        )
        return
    print("{}", flush=True)
    _relay(float(seconds), float(jitter), one, other)


if __name__ == "__main__":
    main()
