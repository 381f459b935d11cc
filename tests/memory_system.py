"""A directory and its clients' real caches in one process: real bytes, no sockets."""

from xorcast.chunks import NOWHERE, Chunk, Want, digest_of
from xorcast.coding.coder import Coder
from xorcast.coding.cost import payload_size
from xorcast.coding.plan import Plan
from xorcast.coding.slot import NOBODY, split
from xorcast.policy.directory import Directory
from xorcast.policy.schemes import SCHEMES
from xorcast.seats import seats_of
from xorcast.wire.frames import write_frame
from xorcast.wire.messages import PROTOCOL, Welcome
from xorcast_client.cache.cache import Cache
from xorcast_client.cache.store import Store


class MemorySystem:
    """The caches have no budget of their own, so that tests can see the directory keep it."""

    def __init__(self, placement, capacity, scheme="coded-lrs", clients=None):
        self.placement = placement
        self.directory = Directory(SCHEMES[scheme], placement, capacity * placement.share)
        self.stores = [Store() for _ in range(clients or placement.seats)]
        self.listeners = (1 << len(self.stores)) - 1
        self.slots = []
        self._caches = {}
        self._coder = Coder()
        self._data = {}

    def chunk(self, data):
        return Chunk(digest_of(data), len(data))

    def place(self, *files):
        for data in files:
            source = NOWHERE._replace(chunk=self.chunk(data))
            self._deliver(self.directory.place(source, self.listeners), {NOBODY: data})

    def ask(self, wanted):
        """Serve {seat: bytes}, check what each seat decodes, and return the payload's size."""
        wants = [Want(seat, 1, self.chunk(data)) for seat, data in wanted.items()]
        size, decoded = self._deliver(self.directory.serve(wants, self.listeners), wanted)
        assert decoded == wanted
        return size

    def warm_rate(self, files, checked):
        """The rate when seat i asks for listed file i. Only the checked seats keep and decode."""
        everyone, self.listeners = self.listeners, sum(1 << seat for seat in checked)
        self.place(*files)
        for chunk_id in self.directory.entries:
            self.directory.holdings.confirm(chunk_id, everyone)
        wants = [Want(seat, 1, self.chunk(data)) for seat, data in enumerate(files)]
        size, decoded = self._deliver(self.directory.serve(wants, everyone), files)
        assert decoded == {seat: files[seat] for seat in checked}
        return size / len(files[0])

    def lose(self, seat, chunk_id):
        self._cache(seat).distrust([chunk_id])
        self._report(seat)

    def cached(self, seat):
        return {self._data[chunk_id] for chunk_id in self.stores[seat].shares}

    def _cache(self, seat):
        if seat not in self._caches:
            welcome = Welcome(PROTOCOL, seat, b"", self.placement.layout, 1 << 60)
            self._caches[seat] = Cache(self.stores[seat], welcome)
        return self._caches[seat]

    def _deliver(self, deliveries, wanted):
        size, decoded = 0, {}
        self.slots = [delivery.slot for delivery in deliveries]
        for target, whole_slot in deliveries:
            self._data |= {d.chunk_id: wanted[d.seat] for d in whole_slot.demands}
            for slot in split(whole_slot, 2 * self.placement.chunk_size):
                plan = Plan(self.placement, slot.demands, slot.layouts)
                size += plan.size
                assert payload_size(self.placement, slot.demands, slot.layouts) == plan.size
                frame = bytes(write_frame(self._coder, slot, plan, self._data))
                for seat in seats_of(self.listeners) if target is None else [target]:
                    for result in self._cache(seat).apply(frame, lambda request: True):
                        decoded[seat] = result.data
                    self._report(seat)
        return size, decoded

    def _report(self, seat):
        for held in self._cache(seat).news():
            for chunk_id, _ in held.kept:
                self.directory.holdings.confirm(chunk_id, 1 << seat)
            for chunk_id in held.lost:
                self.directory.holdings.confirm(chunk_id, 1 << seat, held=False)
