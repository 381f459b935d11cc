"""Carries out the origin's purges and unpins, and confirms them once the disk has them too."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from xorcast.wire.messages import TAG_SIZE
from xorcast.wire.orders import NO_MARK, Deed, Obeyed, Order, number_of
from xorcast.wire.patterns import Patterns
from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.room import Room
from xorcast_io import runtime

Reply = Callable[[Obeyed], None]


class Obedience:
    """`forget` takes files out of all that lies beside the catalogue."""

    def __init__(
        self,
        catalogue: Catalogue,
        room: Room,
        forget: Callable[[Patterns], None],
        saved: Callable[[], Awaitable[None]],
    ) -> None:
        self._catalogue, self._forget, self._saved = catalogue, forget, saved
        self._room = room
        self._owed: tuple[Obeyed, Reply] | None = None
        self._confirming: asyncio.Task[None] | None = None

    @property
    def mark(self) -> bytes:
        return self._catalogue.mark or NO_MARK

    def obey(self, orders: Sequence[Order], reply: Reply) -> None:
        """Each deed only takes away, so their order does not matter, and one pass does for all."""
        catalogue = self._catalogue
        if any(order.deed is Deed.DOUBT for order in orders):
            catalogue.doubt_all()
        if unpinned := _joined(orders, Deed.UNPIN):
            catalogue.pin(unpinned, False)
        self._room.purge([tag for order in orders for tag in order.tags])
        if purged := _joined(orders, Deed.PURGE):
            self._room.purge([digest[:TAG_SIZE] for digest in catalogue.forget(purged)])
            self._forget(purged)
        catalogue.mark = orders[-1].mark
        self._owed = Obeyed(number_of(catalogue.mark)), reply
        if not self._confirming or self._confirming.done():
            self._confirming = asyncio.create_task(self._confirm())

    async def aclose(self) -> None:
        await runtime.cancel(self._confirming)

    async def _confirm(self) -> None:
        while self._owed:
            (obeyed, reply), self._owed = self._owed, None
            await self._saved()
            reply(obeyed)


def _joined(orders: Sequence[Order], deed: Deed) -> Patterns | None:
    names = [name for order in orders if order.deed is deed for name in order.names]
    prefixes = [prefix for order in orders if order.deed is deed for prefix in order.prefixes]
    return Patterns(names, prefixes) if names or prefixes else None
