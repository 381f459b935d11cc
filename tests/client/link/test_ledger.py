from xorcast_client.link.ledger import Ledger


def fetched(names, held=0):
    ledger = Ledger()
    ledger.resize(20, held)
    for name in names:
        ledger.read(name.encode(), 0, 10)
    assert ledger.news().plain_cache == ledger.plain_cache and not ledger.news()
    return ledger.plain_cache


def test_the_plain_cache_is_an_lru_cache():
    assert fetched("ABACAB") == 40  # C evicts B


def test_it_is_not_made_to_start_colder_than_ours():
    assert fetched("ABACAB", held=15) == 25
