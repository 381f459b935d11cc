"""A worker's end of the pipes to its launcher: one JSON value on each line."""

import asyncio
import json
import logging
import os
import sys
from collections.abc import Awaitable, Callable
from typing import Any

from xorcast.errors import XorcastError
from xorcast_io import runtime

MAX_LINE = 1 << 30
TURNS_PER_SLOT = 1 << 24  # a turn is a slot's number times this, plus the chunk's

Orders = asyncio.Queue[Any]


def say(**fields: object) -> None:
    try:
        print(json.dumps(fields), flush=True)
    except BrokenPipeError:
        os._exit(1)


def work(main: Callable[[Orders], Awaitable[None]]) -> None:
    """Run a worker. It ends when its input does, so it cannot outlive a killed launcher."""

    async def listen(orders: Orders) -> None:
        reader = asyncio.StreamReader(MAX_LINE)
        loop = asyncio.get_running_loop()
        await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), sys.stdin)
        async for line in reader:
            if line.endswith(b"\n"):
                orders.put_nowait(json.loads(line))
        os._exit(0)

    async def both() -> None:
        orders: Orders = asyncio.Queue()
        await asyncio.gather(listen(orders), main(orders))

    logging.basicConfig(format="%(message)s")
    try:
        runtime.run(both())
    except XorcastError as error:
        say(error=str(error))
        sys.exit(1)
