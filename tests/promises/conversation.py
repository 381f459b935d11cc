"""Two clients' conversation with an origin over ws, in protocol 1.

It reads messages with msgpack alone, so that a change to xorcast's own codec cannot hide itself.
"""

import contextlib
import os
from typing import NamedTuple

import msgpack

from promises.programs import FIRST, RELEASED, write_files
from xorcast_client import FolderError, NotFoundError

FILE = RELEASED / FIRST / "protocol-1.msgpack"
HELLO, READY, GET, STAT, BROWSE = 1, 3, 4, 5, 6
WELCOME, FOUND, REFUSED, PIECE, MODE = 32, 33, 34, 36, 37

CHUNK = 6000  # cut, for these seats, into layers of both array families and a tail
SIZES = {"old": CHUNK, "a": CHUNK, "b": CHUNK, "d/long": CHUNK + 4500, "d/tiny": 100, "empty": 0}
MODIFIED = 1_700_000_000
# The caches hold four shares, and a slot waits for the clients of the slot before.
FLAGS = f"--transport=ws --clients=12 --share=1/3 --chunk-size={CHUNK} --cache-size=8000"
FLAGS += " --max-wait=60s"


class Event(NamedTuple):
    """One WebSocket message."""

    client: int
    from_client: bool
    data: bytes

    @property
    def messages(self):
        return msgpack.unpackb(self.data)


def recording():
    return [Event(*event) for event in msgpack.unpackb(FILE.read_bytes())]


def write_library(folder):
    contents = write_files(folder, SIZES)
    for name in contents:
        os.utime(folder / name, (MODIFIED, MODIFIED))
    return contents


async def read_alone(client, contents):
    """The first client's calls. Then the second fetches "b" and the first "a", in one slot."""
    assert await client.list() == ["a", "b", "d/", "empty", "old"]
    info = await client.stat("d/long")
    assert (info.size, info.modified) == (SIZES["d/long"], MODIFIED)
    for name, error in (("missing", NotFoundError), ("d", FolderError)):
        with contextlib.suppress(error):
            await client.fetch(name)
            raise AssertionError(f"{name} is no file")
    for name in ("empty", "d/tiny", "old", "a", "b", "d/long", "a"):
        assert await client.fetch(name) == contents[name]
