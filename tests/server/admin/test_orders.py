"""The log of purges and unpins: what a returning gateway is told, and what outlasts a restart."""

import shutil
import sqlite3
from pathlib import Path

import pytest

from xorcast.errors import UnavailableError
from xorcast.wire.orders import NO_MARK, Deed, number_of
from xorcast.wire.patterns import Patterns
from xorcast_server.core import orders
from xorcast_server.core.orders import OrderLog
from xorcast_server.upkeep.order_book import OrderBook

SAMPLE = Path(__file__).parents[2] / "promises/stored/orders-1"


def add(log, *names):
    log.extend(log.drafted(Deed.PURGE, Patterns(names)))
    return log.entries[-1].mark


def told(log, mark):
    return [(number_of(o.mark), o.deed, *o.names, *o.prefixes) for o in log.arrived(b"site", mark)]


async def save(book, name):
    drafts = book.log.drafted(Deed.PURGE, Patterns([name]))
    try:
        await book.save(drafts)
    finally:
        book.log.extend(drafts)


def test_a_gateway_is_told_what_it_has_missed_or_else_to_doubt_everything(monkeypatch):
    monkeypatch.setattr(orders, "MAX_ORDERS", 3)
    log = OrderLog()
    first, second, _, fourth = (add(log, name) for name in "abcd")
    assert told(log, fourth) == [] and told(log, b"") == []
    assert told(log, second) == [(3, Deed.PURGE, "c"), (4, Deed.PURGE, "d")]
    lost = [(2, Deed.DOUBT), (3, Deed.PURGE, "c"), (4, Deed.PURGE, "d")]
    assert told(log, first) == lost
    assert told(log, fourth[:8] + bytes(8)) == lost  # the log was put back, and has grown again
    assert told(log, b"\xff" * 40) == lost
    assert told(log, NO_MARK) == [(4, Deed.DOUBT)]


def test_many_names_take_several_entries_and_push_the_oldest_out(monkeypatch):
    monkeypatch.setattr(orders, "MAX_SIZE", 70_000)
    log, names = OrderLog(), [f"{number:01021}" for number in range(100)]  # 1 KiB with its header
    drafts = log.drafted(Deed.PURGE, Patterns(names, ["x/"]))
    assert [(len(o.names), len(o.prefixes)) for o in drafts] == [*[(32, 0)] * 3, (4, 0), (0, 1)]
    assert [name for order in drafts for name in order.names] == names
    log.extend(drafts)
    assert [number_of(order.mark) for order in log.entries] == [2, 3, 4, 5]


async def test_what_could_not_be_written_is_stored_with_the_next_entry(tmp_path):
    book = OrderBook(tmp_path)
    start = book.log.entries[0].mark
    book._db.run("PRAGMA query_only = 1")
    with pytest.raises(UnavailableError, match=r"cannot write to orders\.sqlite"):
        await save(book, "a")
    book._db.run("PRAGMA query_only = 0")
    await save(book, "b")
    book.close()
    book = OrderBook(tmp_path)
    book.close()
    assert told(book.log, start) == [(1, Deed.PURGE, "a"), (2, Deed.PURGE, "b")]


@pytest.mark.parametrize("damage", [None, "a flipped name", "a lost row"])
def test_the_stored_sample_opens_unless_it_is_damaged(tmp_path, damage):
    path = Path(shutil.copy(SAMPLE / "orders.sqlite", tmp_path))
    if damage == "a flipped name":
        path.write_bytes(path.read_bytes().replace(b"exam.pdf", b"exam.pdg"))
    elif damage:
        (db := sqlite3.connect(path)).executescript("DELETE FROM orders WHERE number = 1")
        db.close()
    book = OrderBook(tmp_path)
    book.close()
    sound = [(1, Deed.PURGE, "exam.pdf"), (2, Deed.UNPIN, "lessons/")]
    assert told(book.log, bytes(8) + b"sample-0") == ([(0, Deed.DOUBT)] if damage else sound)
