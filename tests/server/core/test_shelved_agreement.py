"""The world of `test_agreement.py`, with a working set so small that most chunks are shelved."""

from collections import Counter

import pytest

from memory_service import MemoryService
from server.core.test_agreement import EVENTS, PUSHES, World
from xorcast.coding.slot import NOBODY


class Shelved(MemoryService):
    def __init__(self, settings):
        super().__init__(settings, working_set=self.chance.choice([1, 2, 8]))


class ShelvedWorld(World, Shelved):
    """Its checks see the shelf's rows as entries, beside those in memory."""

    def copies(self):
        rows = list(self.shelf.after(0, 1 << 20))
        return {row.id: self.origin.directory.holdings.copy_of(row) for row in rows}

    def start_again(self):
        super().start_again()
        self.run(0.1)  # a smaller cache is reached in steps

    def purge(self):
        self.origin.errands.offers.clear()  # or it would be prefetched again
        self.seeing_the_shelf(super().purge)

    def check_caches(self):
        self.seeing_the_shelf(super().check_caches)

    def seeing_the_shelf(self, act):
        directory = self.origin.directory
        directory.entries = self.copies() | directory.entries
        act()
        directory.entries = directory.holdings.entries

    def check_books(self):
        directory, copies = self.origin.directory, self.copies()
        assert self.shelf.usable and not copies.keys() & directory.entries.keys()
        self.seen["shelved"] += bool(copies)
        self.seen["own shelved"] += any(entry.owner != NOBODY for entry in copies.values())
        entries = [*copies.values(), *directory.entries.values()]
        assert max(Counter((e.owner, e.chunk) for e in entries).values(), default=1) == 1
        tiers = {NOBODY: directory._shared} | directory._own.tiers
        assert {entry.owner for entry in entries} <= tiers.keys()
        for owner, tier in tiers.items():
            listed, ours = tier.listed, [entry for entry in entries if entry.owner == owner]
            assert Counter(listed) == Counter(entry for entry in ours if entry.id not in copies)
            assert (len(listed), listed.size) == (len(ours), sum(entry.weight for entry in ours))
            assert listed.size <= listed.budget
        for number in directory.layouts.placements:
            lengths = [e.chunk.length for e in entries if (e.owner, e.layout) == (NOBODY, number)]
            assert directory.layouts.count(number) == len(lengths)
            assert directory.layouts.lengths[number] == sum(lengths)
        self._carry_out([self.origin.unsaved()])
        assert self._listed.keys() == directory.entries.keys()


@pytest.mark.parametrize(
    "seeds", [range(1, 2), pytest.param(range(2, 20), marks=pytest.mark.smoke)], ids=["one", "many"]
)
def test_the_origin_knows_what_each_cache_holds_of_a_shelved_list(seeds):
    seen = Counter()
    for seed in seeds:
        world, events = ShelvedWorld(seed, seen), EVENTS | (PUSHES if seed % 2 else {})
        for step, event in enumerate(world.chance.choices([*events], [*events.values()], k=150)):
            try:
                getattr(world, event.__name__)()
                world.check_caches()
                world.check_books()
            except Exception as error:
                error.add_note(f"seed {seed}, step {step}: {event.__name__}")
                raise
    assert seen["shelved"] > 50 * len(seeds) and (seen["own shelved"] or len(seeds) == 1)
