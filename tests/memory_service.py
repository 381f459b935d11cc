"""A service's core and its clients' real caches, joined by calls: no socket, clock or disk."""

import itertools
import random

from xorcast.chunks import Chunk, Source, Want, digest_of
from xorcast.coding.coder import Coder
from xorcast.coding.slot import Slot
from xorcast.errors import NotFoundError
from xorcast.policy.directory import Start
from xorcast.policy.entry import Entry
from xorcast.policy.owed import Owed
from xorcast.policy.shelf import Generations
from xorcast.seats import mask_of, seats_of
from xorcast.wire import records
from xorcast.wire.frames import header_frame, write_frame
from xorcast.wire.messages import PROTOCOL, Held, Hello, Welcome, encode
from xorcast.wire.mounts import AT
from xorcast.wire.resuming import Missed, Recite, Resume
from xorcast_client.cache.cache import Cache
from xorcast_client.cache.store import Store
from xorcast_server.core import actions
from xorcast_server.core.link import Link
from xorcast_server.core.pushes.model import Stored, Terms
from xorcast_server.service import service_core
from xorcast_server.upkeep.shelf_file import ShelfFile


class MemoryService:
    """Each file is one chunk. The link takes no time, and all clients listen."""

    def __init__(self, settings, working_set=None):
        self.working_set = working_set  # with one, the rest of the lists is on a shelf
        self.shelf = working_set and ShelfFile(None)
        self._holders, self._cleared, self._positions, self._owed = {}, {}, {}, {}
        self.now = 100.0
        self.library = {}
        self.stores = {}  # by identity
        self.caches = {}  # by seat
        self.received = {}  # by request
        self.frames = []
        self.aims = []
        self.upstream = 0  # bytes of reports
        self.refused = 0  # shares that a cache was told to keep, and did not
        self.unreached = 0  # seats that the fan-out does not reach
        self.joining = 0  # seats that it is still probing
        self.congested = 0  # seats whose own connection is backed up
        self.rate = 0.0  # of the link
        self.origin = None
        self.settings = settings
        self._regime = settings.regime(None, 0)
        self._listed, self._last_id, self._seats = {}, 0, {}  # what a disk would hold
        self._pushes = Stored({}, {})
        self._contents = {}  # by digest
        self._numbers = itertools.count(1)
        self._coder = Coder()
        self._listeners = 0
        self.restart()

    def restart(self, settings=None):
        self.settings = settings or self.settings
        self._regime = self.settings.regime(self._regime, 0)
        if self.origin:
            self._carry_out([self.origin.unsaved()])
        listed = [Entry(number, one.source.chunk, *one) for number, one in self._listed.items()]
        for entry in listed:
            entry.holders = Generations(self._cleared).valid(*self._holders.get(entry.id, (0, 0)))
        positions = {seat: one for seat, one in self._positions.items() if one}
        before = self.origin and self.origin.directory
        start = Start(listed, self._last_id, aim=self.settings.aim(before and before.aim, 0))
        start = start._replace(cleared=self._cleared, owed=Owed(mask_of(positions), self._owed))
        if self.shelf:
            start = start._replace(shelf=self.shelf, working_set=self.working_set)
        if before:
            learned = {"counts": before.counts(), "worth": before.worth()}
            start = start._replace(layouts=before.layouts.known, **learned)
        self.caches, self._listeners = {}, 0
        if self.origin and (changes := self.origin.pushes.book.take_changes()):
            self._pushes = Stored(
                *(old | new for old, new in zip(self._pushes, changes, strict=True))
            )
        stored = self._regime, start, self._seats, self.now
        self.origin = service_core(self.settings, *stored, pushes=self._pushes, positions=positions)
        for number in self._listed.keys() - self.origin.directory.entries.keys():
            del self._listed[number]

    def write(self, name, size, edition=""):
        self.library[name] = data = random.Random(name + edition).randbytes(size)
        self._contents[digest_of(data)] = data

    def join(self, identity, protocol=PROTOCOL):
        store = self.stores.setdefault(identity, Store(identity))
        seat, [(_, welcome)] = self.origin.arrived(Hello(protocol, identity, "client"))
        assert isinstance(welcome, Welcome)
        self.caches[seat] = Cache(store, welcome)
        opening = [*self.caches[seat].reporter.opening()]
        self.origin.began(seat, opening[0] if opening and type(opening[0]) is Resume else None)
        self.origin.directory.holdings.finish_sweep(1 << seat)
        self._send_up(seat, opening)
        self._carry_out(self.origin.inventory_ended(seat, self.now))
        return seat

    def leave(self, seat):
        del self.caches[seat]
        self._listeners &= ~(1 << seat)
        self.origin.left(seat)

    def reach(self, seat, reached):
        """The seat falls back from the fan-out, or joins it again."""
        self._listeners = self._listeners & ~(1 << seat) | reached << seat

    def source(self, name):
        data = self.library[name]
        return Source(name, b"", 0, Chunk(digest_of(data), len(data)))

    def ask(self, seat, name, due=None, **fields):
        source, request = self.source(name), next(self._numbers)
        want = Want(seat, request, source.chunk, False, source, 0, self.now, source.chunk.length)
        self.origin.asked(want._replace(due=due and self.now + due, **fields))
        return request

    def push(self, *names, **terms):
        book = self.origin.pushes.book
        push = book.add({name: self._info(name) for name in names}, Terms(**terms))
        for file in push.files:
            self.look_at(file)
        return push

    def look_at(self, file):
        book = self.origin.pushes.book
        book.found(file, *self._info(file.name))
        if not (file.hashed or file.error):
            book.located(file, self.source(file.name))

    def _info(self, name):
        return len(self.library[name]), digest_of(self.library[name])

    def fetch(self, names, **fields):
        """Ask for {seat: name} at once, check every byte, and return the payload's size."""
        before = self.origin.counts.payload
        requests = {self.ask(seat, name, **fields): name for seat, name in names.items()}
        for _ in range(10):
            if not requests.keys() <= self.received.keys():
                self.run(0.1)
        for request, name in requests.items():
            assert self.received.pop(request) == self.library[name]
        return self.origin.counts.payload - before

    def run(self, seconds):
        for _ in range(round(10 * seconds)):
            while todo := self.origin.advance(self._link()):
                self._carry_out(todo)
            self.now += 0.1
            self.origin.pushes.review(self.origin.ready, self.now, everything=True)

    def _link(self):
        listeners = self._listeners & ~self.joining
        gateways = mask_of(seat for seat, one in self.origin.members.items() if one.can.faithful)
        link = Link(self.now, 0.0, True, listeners, joining=self.joining, rate=self.rate)
        return link._replace(gateways=gateways, congested=self.congested, occupied=self.congested)

    def _carry_out(self, todo):
        for action in todo:
            match action:
                case actions.Invite(seat):
                    self._listeners |= 1 << seat & ~self.unreached
                case actions.Read(sources):
                    found = {s: s if s.name in self.library else NotFoundError() for s in sources}
                    self._carry_out(self.origin.chunks_read(found, self._link()))
                case actions.Transmit(seat, slot, plan, digests):
                    chunks = {number: self._contents[digest] for number, digest in digests.items()}
                    frame = write_frame(self._coder, slot, plan, chunks)
                    self.frames.append(bytes(frame))
                    for hearer in seats_of(self._listeners) if seat is None else [seat]:
                        self._hear(hearer, frame)
                case actions.Tell(seat, Missed() | Recite() as message):
                    self._answer(seat, message)
                case actions.TellToDrop(seat, chunk_ids):
                    self._hear(seat, header_frame(Slot(drops=chunk_ids)))
                case actions.SaveList(used, dropped, (holders, generation, cleared), positions):
                    self._positions |= positions.seats
                    self._owed |= positions.owed
                    for number in dropped:
                        self._holders.pop(number, None)
                    self._holders |= {i: (seats, generation) for i, seats in holders.items()}
                    self._cleared |= cleared
                    for number in [*used, *dropped]:
                        self._listed.pop(number, None)
                    self._listed |= used
                    self._last_id = max([self._last_id, *used])
                case actions.Announce(file, seats):
                    file.noted |= seats
                    self.origin.pushes.sending.untold[AT] -= 1
                case actions.SaveAim():
                    self.aims.append(action)
                case actions.SaveSeats(seats):
                    self._seats = seats

    def _hear(self, seat, frame):
        if not self.origin.members[seat].can.layouts:  # it skips the fields that it does not know
            end = 4 + int.from_bytes(frame[:4])
            header = records.pack(records.unpack(frame[4:end])[:3])
            frame = len(header).to_bytes(4) + header + frame[end:]
        for decoded in self.caches[seat].apply(frame, lambda request: True):
            self._receive(seat, decoded)
        self._report(seat)

    def _receive(self, seat, decoded):
        self.received[decoded.request] = decoded.data

    def _answer(self, seat, message):
        self._send_up(seat, [*self.caches[seat].reporter.answer(message)])

    def _report(self, seat):
        self._send_up(seat, [*self.caches[seat].news()])

    def _send_up(self, seat, reports):
        """The answers to what these bring about come after them."""
        todo = []
        for report in reports:
            self.upstream += len(encode(report))
            if isinstance(report, Held):
                lost = filter(None, map(self.origin.directory.entries.get, report.lost))
                self.refused += sum((entry.usable | entry.filling) >> seat & 1 for entry in lost)
                todo += self.origin.held(seat, report, self.now)
            elif not isinstance(report, Resume):
                todo += self.origin.answered(seat, report, self.now)
        self._carry_out(todo)
