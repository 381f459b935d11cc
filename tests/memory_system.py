"""A directory and its clients' caches in one process: real bytes, no sockets."""

from xorcast.coding.coder import Coder
from xorcast.coding.cost import payload_size
from xorcast.coding.plan import Plan
from xorcast.coding.slot import Chunk, Route, digest_of, split
from xorcast.policy.directory import Directory, Request, seats_of
from xorcast.policy.schemes import SCHEMES
from xorcast.wire.frames import read_frame, write_frame


class MemorySystem:
    def __init__(self, placement, capacity, scheme="coded-lrs", clients=None):
        self.placement = placement
        self.directory = Directory(SCHEMES[scheme], placement, capacity)
        self.caches = [{} for _ in range(clients or placement.seats)]
        self.listeners = (1 << len(self.caches)) - 1
        self.coder = Coder()
        self.slots = []
        self._data = {}

    def chunk(self, data):
        return Chunk(digest_of(data), len(data))

    def place(self, *files):
        for data in files:
            self._deliver(self.directory.place(self.chunk(data), self.listeners), {0xFFFF: data})

    def ask(self, wanted):
        """Serve {seat: bytes}, check what each seat decodes, and return the payload's size."""
        requests = [Request(seat, 1, self.chunk(data)) for seat, data in wanted.items()]
        size, decoded = self._deliver(self.directory.serve(requests, self.listeners), wanted)
        assert decoded == wanted
        return size

    def warm_rate(self, files, checked):
        """The rate when seat i asks for listed file i. Only the checked seats keep and decode."""
        everyone, self.listeners = self.listeners, sum(1 << seat for seat in checked)
        self.place(*files)
        for chunk in self.directory.entries:
            self.directory.confirm(chunk, everyone)
        requests = [Request(seat, 1, self.chunk(data)) for seat, data in enumerate(files)]
        size, decoded = self._deliver(self.directory.serve(requests, everyone), files)
        assert decoded == {seat: files[seat] for seat in checked}
        return size / len(files[0])

    def lose(self, seat, chunk):
        del self.caches[seat][chunk]
        self.directory.confirm(chunk, 1 << seat, held=False)

    def cached(self, seat):
        return {self._data[chunk] for chunk in self.caches[seat]}

    def _deliver(self, deliveries, wanted):
        size, decoded = 0, {}
        self.slots = [delivery.slot for delivery in deliveries]
        for target, whole_slot in deliveries:
            self._data |= {d.chunk_id: wanted[d.seat] for d in whole_slot.demands}
            for slot in split(whole_slot, 2 * self.placement.chunk_size):
                plan = Plan(self.placement, slot.demands)
                size += plan.size
                assert payload_size(self.placement, slot.demands) == plan.size
                frame = bytes(write_frame(self.coder, slot, plan, self._data))
                heard = read_frame(self.placement, frame)
                for seat in seats_of(self.listeners) if target is None else [target]:
                    self._hear(seat, *heard, decoded)
        return size, decoded

    def _hear(self, seat, slot, plan, payload, decoded):
        cache = self.caches[seat]
        for demand in slot.demands:
            if demand.seat == seat and demand.route != Route.SHARE:
                decoded[seat] = self.coder.decode(
                    plan, demand, payload, lambda d: cache[d.chunk_id]
                )
        for chunk in slot.drops:
            cache.pop(chunk, None)
        for chunk, _ in slot.keeps:
            cache[chunk] = self.placement.share_of(payload[plan.verbatim[chunk][1]], chunk, seat)
            self.directory.confirm(chunk, 1 << seat)
