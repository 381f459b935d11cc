"""A client of a run. It is given names to ask for, and learns all else from its sockets."""

import asyncio
from collections import deque
from collections.abc import Iterator, Sequence

from blake3 import blake3

from xorcast.chunks import count_chunks
from xorcast.errors import XorcastError
from xorcast.wire.messages import Found, Get, Listing
from xorcast_client.assembly import assembled
from xorcast_client.files.files import Files
from xorcast_client.link.contact import make_contact
from xorcast_io import runtime
from xorcast_lab.harness.workers.pipe import TURNS_PER_SLOT, Orders, say, work
from xorcast_lab.harness.workers.vitals import Vitals

_PROGRESS_INTERVAL = 0.5

Script = Sequence[tuple[int, str, int]]  # a slot, a file's name and its size


def _gets(script: Script, chunk_size: int) -> Iterator[tuple[Get, bool]]:
    """Every request, and whether it is its file's last."""
    for slot, name, size in script:
        parts = max(1, count_chunks(size, chunk_size))
        for part in range(parts):
            yield Get(0, name, part, turn=slot * TURNS_PER_SLOT + part), part == parts - 1


async def fetch_all(files: Files, gets: Iterator[tuple[Get, bool]], window: int) -> list[str]:
    """Each file's hash as it arrived, or a line that says what went wrong."""
    outcomes: list[str] = []
    asked: deque[tuple[asyncio.Task[Found | Listing], bool]] = deque()
    digest, failure, reported = blake3(), "", runtime.now()
    while True:
        while len(asked) < window and (item := next(gets, None)):
            asked.append((asyncio.create_task(files.ask(item[0])), item[1]))
        if len(asked) < window:
            await asyncio.sleep(0)  # the last requests go out first
            files.connection.finish()
        if not asked:
            return outcomes
        task, last = asked.popleft()
        try:
            answer = await task
            assert isinstance(answer, Found)
            digest.update(answer.data)
        except XorcastError as error:
            failure = str(error)
        if last:
            outcomes.append(failure or digest.hexdigest())
            digest, failure = blake3(), ""
        if runtime.now() - reported > _PROGRESS_INTERVAL:
            reported = runtime.now()
            say(progress=len(outcomes))


async def main(orders: Orders) -> None:
    order = await orders.get()
    contact = make_contact(order["url"], order["token"], f"client-{order['seat']}")

    async def play(files: Files) -> None:
        connection = files.connection
        while not (connection.transport and connection.cache):
            await connection.news.wait()
            connection.news.clear()
        gets = _gets(order["script"], connection.cache.placement.chunk_size)
        say(ready=True)
        await orders.get()
        vitals = Vitals(order["pulse"])
        say(outcomes=await fetch_all(files, gets, order["window"]))
        await orders.get()
        say(
            bytes_received=connection.bytes_received,
            cache_bytes=connection.store.size,
            transport=connection.transport,
            **vitals.report(),
        )

    async with assembled(contact, None, b"%d" % order["seat"]) as files:
        await asyncio.gather(files.connect(), play(files))


if __name__ == "__main__":
    work(main)
