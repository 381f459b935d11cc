"""The origin and its clients agree on what is held, whatever happens and in whatever order.

The caches here have no budget of their own, so that it is the directory that must keep it.
"""

import dataclasses
import random
from collections import Counter, defaultdict
from fractions import Fraction
from pathlib import Path

import pytest

from memory_service import MemoryService
from xorcast.chunks import STRIPES
from xorcast.coding.slot import NOBODY
from xorcast.errors import UserError
from xorcast.policy.entry import BYTE, Standing
from xorcast.policy.holdings import Holdings
from xorcast.policy.layouts import Aim
from xorcast.policy.whole import WholeTier
from xorcast.wire.messages import TAG_SIZE
from xorcast_server.core import actions
from xorcast_server.settings import ServeSettings

SIZE = 18_000  # wide enough to be sent in stripes
PROTOCOLS = {b"0": 3, b"1": 3, b"2": 3, b"3": 2, b"4": 2, b"5": 1, b"6": 1}
SHARES = [Fraction(1, 4), Fraction(1, 4), Fraction(1, 2), Fraction(1, 2), Fraction(1)]


class World(MemoryService):
    """Each of the `EVENTS` is a method. `seen` counts what the events have led to."""

    def __init__(self, seed, seen):
        self.chance, self.seen = random.Random(seed), seen
        self.present = {}  # seats, by identity
        self.open = {}  # the seat and the name, by request
        self.spoiled, self.checked = set(), set()  # pairs of an identity and a chunk id
        self.pins, self.safe = set(), set()  # names; digests that must stay while claimed
        self.failed = set()  # requests
        self.came_with = {}  # chunk ids, by seat
        self.layouts = defaultdict(set)  # that each request's stripes were sent in
        room = self.chance.choice([4, 12, 12, 24])
        flags = {"clients": 4, "max_wait": 0, "prefetch": seed % 3 == 0}
        super().__init__(ServeSettings(Path(), chunk_size=SIZE, cache_size=room * SIZE, **flags))
        self.origin.directory.steer(Aim(4, self.chance.choice(SHARES), learned=True), "a test")
        self.titles = [self.new_file() for _ in range(room + 4)]
        for who in list(PROTOCOLS)[:4]:
            self.arrive(who)

    def new_file(self):
        name = str(len(self.library))
        self.write(name, self.chance.choice([SIZE, SIZE, self.chance.randrange(1, SIZE)]))
        return name

    def some_seats(self):
        seats = list(self.present.values())
        return self.chance.sample(seats, self.chance.randint(1, len(seats)))

    def read(self, wanted, **fields):
        """Pairs of a seat and a name, all at once."""
        wanted = [one for one in wanted if one[0] in self.caches]  # some may have been reseated
        requests = {self.ask(seat, name, **fields) for seat, name in wanted}
        self.run(0.2)
        assert not requests & self.open.keys()

    def crowd(self):
        """Some ask for two files, so that the others' go in stripes."""
        seats = self.some_seats() + self.some_seats()[:2]
        self.read([(seat, self.chance.choice(self.titles)) for seat in seats])

    def burst(self):
        name = self.chance.choice([self.new_file(), self.chance.choice(self.titles)])
        for _ in range(self.chance.randint(2, 5)):
            self.read([(seat, name) for seat in self.some_seats()[:2]])

    def update(self):
        """Each site once, in two turns. One may have found its copy damaged."""
        name, seats = self.new_file(), [*self.present.values()]
        self.read([(seat, name) for seat in seats[:-1]])
        self.chance.choice([self.scan, self.crowd, self.sway, self.sway])()
        last = [*self.present.values()][-1]
        self.read([(last, name)], whole=self.chance.random() < 0.5)

    def sway(self):
        """Whatever may have been learnt, and perhaps a term has passed."""
        worth = self.origin.directory._above.worth
        worth.values = [self.chance.choice([-0.5, 0, 0.5, 2]) for _ in worth.values]
        worth.now += self.chance.random() < 0.5
        worth.revived = self.chance.random() / 2

    def favourite(self):
        self.read([(self.some_seats()[0], self.chance.choice(self.titles[:2]))])

    def scan(self):
        seat, self.rate = self.some_seats()[0], self.chance.choice([0, 1e8])  # or in one slot
        self.read([(seat, self.new_file()) for _ in range(self.chance.randint(1, 6))])

    def live(self):
        name, until = self.new_file(), self.now + self.chance.choice([-1, 0.3, 3])
        for seat in self.some_seats():
            self.read([(seat, name)], until=until)

    def guess(self):
        for seat in self.some_seats():
            self.ask(seat, self.chance.choice(self.titles), due=self.chance.choice([0.5, 9]))

    def idle(self):
        self.write(name := f"offered {self.now}", SIZE)
        self.origin.offered(self.source(name))
        self.run(0.6)

    def steer(self):
        seats, own = self.chance.choice([4, 6]), self.chance.choice([0, 0, 0, 2, 6, 8])
        aim = Aim(seats, self.chance.choice(SHARES), own, learned=True)
        self.origin.directory.steer(aim, "a test", urgent=self.chance.random() < 0.5)

    def spoil(self):
        """Nobody is told. The share turns out to be other bytes, or to be gone."""
        store = self.caches[self.some_seats()[0]].store
        for chunk_id in self.chance.sample([*store.shares], min(2, len(store.shares))):
            store._data[chunk_id] = bytes(self.chance.choice([0, store.shares[chunk_id].size]))
            self.spoiled.add((store.identity, chunk_id))

    def come_or_go(self):
        if (who := self.chance.choice([*PROTOCOLS])) not in self.present:
            self.arrive(who)
        elif len(self.present) > 1:
            self.leave(seat := self.present.pop(who))
            self.gone(seat)

    def fall_back_or_rejoin(self):
        self.reach(self.some_seats()[0], self.chance.random() < 0.6)

    def retire(self):
        directory = self.origin.directory
        chunks = [e.chunk for e in directory.cache_list() if self.chance.random() < 0.2]
        chunks = [chunk for chunk in chunks if not directory.keeping.is_claimed(chunk.digest)]
        self._carry_out(self.origin._send(directory.retire(chunks, self._listeners), {})[0])

    def push_some(self, pin=False):
        """It may be left to go on beside whatever comes next."""
        names = self.chance.sample([*self.titles, self.new_file()], self.chance.randint(1, 4))
        names += [self.new_file() for _ in range(self.chance.choice([0, 0, 1, 6]))]
        rate = self.chance.choice([0, 0, 8 * SIZE])
        try:
            self.push(*names, pin=pin, rate=rate)
        except UserError:
            self.seen["refused"] += 1
        else:
            self.pins.update(names if pin else ())
        self.run(self.chance.choice([0, 0.2]))

    def pin(self):
        self.push_some(pin=True)

    def unpin(self):
        names = {name for name in sorted(self.pins) if self.chance.random() < 0.7}
        assert {file.name for file in self.origin.pushes.book.unpin(names)} == names
        self.pins -= names

    def revise(self):
        for name in sorted(self.pins - {*self.titles})[:1]:
            self.write(name, self.chance.choice([SIZE, SIZE // 2, 9]), str(self.now))
            self.look_at(self.origin.pushes.book.files[name])

    def purge(self):
        desk = self.origin.pushes
        names = {name for name in self.library if self.chance.random() < 0.2}
        desk.book.withdraw(names)
        desk.drop(e for e in self.origin.directory.entries.values() if e.source.name in names)
        self.pins -= names
        waiting = dict(self.open)
        self.run(0.1)
        tags = {self.source(name).chunk.digest[:TAG_SIZE] for name in names}
        guessed = {self.source(name).chunk.digest[:TAG_SIZE] for _, name in waiting.values()}
        for cache in self.caches.values():
            assert not (tags - guessed) & {share.tag for share in cache.store.shares.values()}

    def settle(self):
        """Given time, each site that can hold the pins has them, and is said to."""
        for _ in range(30):
            self.run(0.1)
            self.now += 1
        directory, desk = self.origin.directory, self.origin.pushes
        files = [desk.book.files[name] for name in self.pins]
        for seat, cache in self.caches.items():
            if directory.audience.knowing(directory.layouts.whole) >> seat & 1:
                for file in (file for file in files if file.parts and not file.error):
                    entry = directory.keeping.find(self.source(file.name).chunk.digest)
                    assert entry.id in cache.store.shares
                    self.seen["pinned"] += 1
        assert "sending" not in [progress.state for progress in desk.progress.values()]

    def start_again(self):
        size = self.chance.choice([1, SIZE, 4 * SIZE, *[self.settings.cache_size, 12 * SIZE] * 3])
        self.safe = self.safe if size >= self.settings.cache_size else set()
        self.restart(dataclasses.replace(self.settings, cache_size=size))
        self.open = {}
        for file in self.origin.pushes.book.files.values():
            self.look_at(file)
        for who in self.chance.sample([*self.present], len(self.present)):
            self.arrive(who)

    def gone(self, seat):
        self.reach(seat, False)
        self.open = {request: one for request, one in self.open.items() if one[0] != seat}

    def arrive(self, who):
        self.present[who] = seat = self.join(who, PROTOCOLS[who])
        self.caches[seat].room.welcomed(1 << 60, 1, answered=True)
        self.came_with[seat] = {*self.stores[who].shares}

    def ask(self, seat, name, due=None, **fields):
        request = super().ask(seat, name, due, **fields)
        self.open[request] = seat, name
        return request

    def _carry_out(self, todo):
        for action in todo:
            if isinstance(action, actions.Transmit):
                for demand in action.slot.demands:
                    self.seen["in stripes"] += demand.last < STRIPES
                    self.layouts[demand.request].add(demand.layout)
        super()._carry_out(todo)
        reseated = [action.seat for action in todo if isinstance(action, actions.Dismiss)]
        for seat in reseated:
            self.gone(seat)
        for cache in [self.caches.pop(seat) for seat in reseated]:
            self.arrive(cache.store.identity)

    def _receive(self, seat, decoded):
        """It asks again after damage, or if the chunk changed its layout between two stripes."""
        if decoded.request in self.failed:  # these are its later stripes
            return
        cache, (_, name) = self.caches[seat], self.open.pop(decoded.request)
        if decoded.data != self.library[name]:
            moved = decoded.data is None and len(self.layouts[decoded.request]) > 1
            assert moved or self.spoiled & {(cache.store.identity, used) for used in decoded.used}
            self.seen["asked again"] += 1
            self.failed.add(decoded.request)
            cache.distrust(decoded.used)
            self.ask(seat, name, whole=True)

    def check_caches(self):
        directory = self.origin.directory
        for seat, cache in self.caches.items():
            store, held = cache.store, {}
            for entry in directory.entries.values():
                assert not (entry.learners | entry.filling) >> seat & 1
                if entry.holders >> seat & 1:
                    held[entry.id] = entry
            assert store.shares.keys() == held.keys()
            # After a restart with a smaller cache, an own part is trimmed when more is to be kept.
            parts = 2 if held.keys() <= self.came_with[seat] else 1
            assert store.size <= parts * self.settings.cache_size
            for chunk_id, entry in held.items():
                placement = directory.layouts.placements[entry.layout]
                assert store.shares[chunk_id].size == placement.share_size(entry.chunk.length)
                if (key := (store.identity, chunk_id)) not in self.spoiled | self.checked:
                    data = self._contents[entry.chunk.digest]
                    assert store.get(chunk_id) == placement.share_of(data, chunk_id, seat)
                    self.checked.add(key)

    def check_books(self):
        directory = self.origin.directory
        listed, above, layouts = directory.cache_list(), directory._above, directory.layouts
        shared = {entry for entry in directory.entries.values() if entry.owner == NOBODY}
        assert Counter(listed) == Counter(listed.by_digest.values()) == Counter(shared)
        assert all(e.weight == layouts.weight(e.layout, e.chunk.length) for e in shared)
        assert listed.size == sum(entry.weight for entry in shared) <= listed.budget
        for number in layouts.placements:
            lengths = [entry.chunk.length for entry in shared if entry.layout == number]
            assert layouts.lengths[number] == sum(lengths)
        whole = {entry for entry in shared if directory.holdings.is_whole(entry)}
        assert whole - listed.held.keys() == directory._shared._uncut.keys()
        assert above._spent.keys() <= listed.held.keys()
        assert listed.held.keys() == {e for e in directory.entries.values() if e.standing} <= whole
        kept = {entry for entry in shared if entry.standing is Standing.KEPT}
        claims, room = directory.keeping._claims, self.origin.pushes.book.room
        assert listed.kept == sum(entry.weight for entry in kept)
        assert directory.keeping._loose.keys() == {e for e in kept if e.chunk.digest not in claims}
        files = [file for file in self.origin.pushes.book.files.values() if file.claimed]
        assert claims == Counter(source.chunk.digest for file in files for source in file.sources)
        assert room.taken == sum(file.size for file in files if file.parts) <= room.size
        assert self.safe & claims.keys() <= {entry.chunk.digest for entry in kept}
        self.safe = {entry.chunk.digest for entry in kept} & claims.keys()
        for standing, tenths in {Standing.TRUSTED: 1, Standing.EARNED: 8}.items():
            entries = {entry for entry in shared if entry.standing is standing}
            size = sum(entry.chunk.length for entry in entries)
            assert (above._stays[standing].keys(), above._sizes[standing]) == (entries, size)
            assert 10 * size <= tenths * (listed.budget // BYTE + 1)
            self.seen[standing.name.lower()] += bool(entries)
        for entry in directory.entries.values():
            assert self._listed[entry.id][1:3] == (entry.layout, entry.owner)


EVENTS = {
    World.crowd: 24,
    World.burst: 8,
    World.update: 8,
    World.sway: 3,
    World.favourite: 12,
    World.scan: 8,
    World.live: 5,
    World.guess: 4,
    World.idle: 4,
    World.steer: 4,
    World.spoil: 3,
    World.come_or_go: 6,
    World.fall_back_or_rejoin: 3,
    World.retire: 1,
    World.start_again: 1,
}
PUSHES = {
    World.push_some: 5,
    World.pin: 4,
    World.unpin: 4,
    World.revise: 2,
    World.purge: 2,
    World.settle: 3,
    World.fall_back_or_rejoin: 6,
}


@pytest.fixture
def seen(monkeypatch):
    seen, move, bury = Counter(), Holdings.move, WholeTier._bury

    def moving(holdings, entry, layout, cutters, unsent):
        if holdings.is_whole(entry):
            seen["cut at once" if unsent else "cut"] += bool(cutters)
        else:
            seen["promoted"] += bool(entry.standing)
        move(holdings, entry, layout, cutters, unsent)

    def burying(tier, entry):
        seen["buried"] += 1
        bury(tier, entry)

    monkeypatch.setattr(Holdings, "move", moving)
    monkeypatch.setattr(WholeTier, "_bury", burying)
    return seen


def live_through(seed, seen):
    world = World(seed, seen)
    events = EVENTS | (PUSHES if seed % 2 else {})
    for step, event in enumerate(world.chance.choices([*events], [*events.values()], k=150)):
        try:
            event(world)
            world.check_caches()
            world.check_books()
        except Exception as error:
            error.add_note(f"seed {seed}, step {step}: {event.__name__}")
            raise


@pytest.mark.parametrize(
    "seeds", [range(5), pytest.param(range(5, 60), marks=pytest.mark.smoke)], ids=["few", "many"]
)
def test_the_origin_knows_what_each_cache_holds(seeds, seen):
    for seed in seeds:
        live_through(seed, seen)
    ways = "trusted", "earned", "promoted", "cut", "cut at once", "buried", "in stripes"
    assert [way for way in (*ways, "asked again", "pinned", "refused") if not seen[way]] == []
