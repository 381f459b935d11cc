"""The same agreement, when connections break in mid-flight and either end goes back in time."""

import copy
from collections import Counter
from math import inf

import pytest

from server.core.test_agreement import EVENTS, PUSHES, World
from server.core.test_shelved_agreement import ShelvedWorld
from xorcast.policy import owed
from xorcast.wire.resuming import Dropped, Inventory, Resume, Then
from xorcast_client.cache import journal, reporter
from xorcast_client.cache.store import Store
from xorcast_server.core import reports

DISK = "_listed", "_last_id", "_seats", "_holders", "_cleared", "_positions", "_owed"


class Unreliable(World):
    def __init__(self, seed, seen):
        self.hearing = {}  # frames that will still arrive, by seat
        self.unsent = {}  # reports that are stuck on their way, by seat
        self.unheard = {}  # Missed and Recite, the same
        self.spares, self.backups = [], []
        super().__init__(seed, seen)

    def meanwhile(self):
        for _ in range(self.chance.randint(1, 2)):
            self.chance.choice([self.crowd, self.burst, self.scan, self.steer, self.retire])()

    def someone(self):
        return self.chance.choice([*self.present])

    def hang_up(self, who):
        self.leave(seat := self.present.pop(who))
        self.gone(seat)

    def sever(self):
        """Only some frames arrive, and only the first reports, which have crossed them."""
        if len(self.present) < 2:
            return
        seat = self.present.pop(who := self.someone())
        self.hearing[seat], self.unsent[seat] = self.chance.choice([0, 1, 3, inf]), []
        self.meanwhile()
        if seat not in self.unsent:  # it was reseated
            return
        stuck = self.unsent.pop(seat)
        self.hearing[seat] = 0
        self._send_up(seat, stuck[: self.chance.randint(0, len(stuck))])
        self.leave(seat)
        self.gone(seat)
        self.seen["lost reports"] += bool(stuck)
        if self.chance.random() < 0.7:
            self.arrive(who)

    def come_slowly(self):
        """Its readers are served between the pages. It may leave again before the last."""
        self.hang_up(who := self.someone())
        if self.present:
            self.meanwhile()
        if self.chance.random() < 0.6:
            self.stores[who].note = b""
        self.unheard = dict.fromkeys(range(16), None)
        self.arrive(who)
        self.unheard = {seat: one for seat, one in self.unheard.items() if one}
        while self.unheard:
            self.meanwhile()
            for seat in [*self.unheard]:
                waiting, self.unheard[seat] = self.unheard[seat], None
                for message in waiting:
                    super()._answer(seat, message)
            self.unheard = {seat: one for seat, one in self.unheard.items() if one}
            if self.unheard and who in self.present and self.chance.random() < 0.3:
                self.seen["interrupted"] += 1
                self.hang_up(who)
                self.arrive(who)

    def copy_a_cache(self):
        self.spares.append(copy.deepcopy(self.stores[self.someone()]))

    def crash(self):
        """The disk is as it was a moment ago."""
        before = copy.deepcopy(self.stores[self.someone()])
        self.meanwhile()
        self.swap(before)

    def use_a_copy(self):
        """It may be of long ago, and the one that it replaces may come back."""
        if self.spares:
            store = self.spares.pop(self.chance.randrange(len(self.spares)))
            self.spares.append(self.stores[store.identity])
            self.swap(store)

    def wipe(self):
        self.swap(Store(self.someone()))

    def swap(self, store):
        if store.identity in self.present:
            self.hang_up(store.identity)
        self.stores[store.identity] = store
        self.arrive(store.identity)

    def back_up(self):
        if not self.shelf:
            self._carry_out([self.origin.unsaved()])
            self.backups.append({name: copy.copy(getattr(self, name)) for name in DISK})

    def restore(self):
        if self.backups:
            self._carry_out([self.origin.unsaved()])
            vars(self).update(self.backups.pop())
            self.safe, self.checked = set(), set()  # ids are used again
            self.start_again()

    def gone(self, seat):
        super().gone(seat)
        for stuck in (self.hearing, self.unsent, self.unheard):
            stuck.pop(seat, None)

    def _hear(self, seat, frame):
        if seat in self.hearing:
            self.hearing[seat] -= 1
        if self.hearing.get(seat, 0) >= 0:
            super()._hear(seat, frame)

    def _answer(self, seat, message):
        if seat in self.unheard:
            self.unheard[seat] = [*(self.unheard[seat] or ()), message]
        else:
            super()._answer(seat, message)

    def _send_up(self, seat, reports):
        if seat in self.unsent:
            self.unsent[seat] += reports
            return
        for report in reports:
            self.seen["resumed"] += isinstance(report, Resume) and not report.afresh
            self.seen["missed"] += isinstance(report, Dropped)
            self.seen["paused"] += isinstance(report, Inventory) and report.then is Then.PAUSE
        super()._send_up(seat, reports)

    def check_caches(self):
        super().check_caches()
        holdings = self.origin.directory.holdings
        assert self.origin.reports.settled == self.origin.ready
        assert holdings.owed.of(self.origin.ready) == []


class UnreliableShelved(Unreliable, ShelvedWorld):
    pass


MISHAPS = {
    Unreliable.sever: 25,
    Unreliable.come_slowly: 12,
    Unreliable.crash: 10,
    Unreliable.copy_a_cache: 4,
    Unreliable.use_a_copy: 6,
    Unreliable.wipe: 2,
    Unreliable.back_up: 4,
    Unreliable.restore: 3,
    World.start_again: 4,
    World.come_or_go: 12,
}


@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 40), marks=pytest.mark.smoke)], ids=["few", "many"]
)
def test_the_ends_agree_and_nothing_leaks_through_any_mishap(seeds, monkeypatch):
    seen = Counter()
    monkeypatch.setattr(reports, "AUDIT_INTERVAL", inf)  # it would hide a leak
    monkeypatch.setattr(reports, "PAGE", 2)
    monkeypatch.setattr(reporter, "PAGE", 2)
    for seed in seeds:
        tight = seed % 4 == 3
        monkeypatch.setattr(journal, "MAX_CHANGES", 6 if tight else 1000)
        monkeypatch.setattr(reports, "TAIL", 3 if tight else 1000)
        monkeypatch.setattr(owed, "MAX_OWED", 30 if tight else 1000)
        world = (UnreliableShelved if seed % 3 == 1 else Unreliable)(seed, seen)
        events = EVENTS | MISHAPS | (PUSHES if seed % 2 else {})
        for step, event in enumerate(world.chance.choices([*events], [*events.values()], k=100)):
            try:
                getattr(world, event.__name__)()
                world.check_caches()
            except Exception as error:
                error.add_note(f"seed {seed}, step {step}: {event.__name__}")
                raise
    ways = ["resumed", "missed", "lost reports"] + ["paused", "interrupted"] * (len(seeds) > 2)
    assert [way for way in ways if not seen[way]] == []
