"""Keeps the cache within its size, which the disk or a new start may have lowered."""

import asyncio
import logging

from xorcast.units import format_size
from xorcast_client.link.connection import Connection

log = logging.getLogger("xorcast.client")

INTERVAL = 1.0  # seconds
_PAUSE = 0.01  # between two steps, for the readers


async def keep_trimmed(connection: Connection) -> None:
    """Until cancelled. Shares that the origin lists go only while it can be told."""
    room, cramped = connection.room, False
    while True:
        await asyncio.sleep(INTERVAL)
        if not room.known:
            continue
        room.measure()
        if cramped != (room.size < room.wanted):
            if cramped := not cramped:
                text = "the disk has room for a cache of only %s, not %s"
                log.warning(text, format_size(room.size), format_size(room.wanted))
            else:
                log.info("the disk has room for the whole cache again")
        connection.tell_news()
        while cache.trim() if (cache := connection.connected and connection.cache) else room.trim():
            connection.tell_news()
            await asyncio.sleep(_PAUSE)
