import contextlib
import gc
import weakref

from xorcast_server.upkeep import tenure


class Connection:
    def __init__(self):
        self.cycle = self


def test_a_long_list_is_frozen_and_what_that_strands_is_freed_in_the_end(monkeypatch):
    monkeypatch.setattr(tenure, "MAX_ORPHANS", 2)
    with contextlib.closing(tenure.Tenure()) as keeper:
        keeper.review(100, {})
        assert not gc.get_freeze_count()
        stranded = weakref.ref(first := Connection())
        keeper.review(20_000, {0: first})
        del first
        keeper.review(40_000, {0: Connection()})
        assert gc.get_freeze_count() and stranded()
        keeper.review(60_000, {})
        assert not stranded()
    assert not gc.get_freeze_count()
