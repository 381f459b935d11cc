"""A restarted client has its shares before it has met the origin."""

import pytest

from xorcast_client.assembly import assembled
from xorcast_client.cache.disk import DiskStore
from xorcast_client.link.contact import make_contact

OURS, OTHER = "a" * 64, "b" * 64


@pytest.mark.parametrize(("owner", "left"), [(OURS, b"share"), (OTHER, None)])
async def test_the_store_is_open_until_an_origin_names_another_owner(tmp_path, owner, left):
    store = DiskStore(tmp_path)
    store.adopt(OURS)
    store.put(7, bytes(8), b"share")
    store.close()
    async with assembled(make_contact("http://127.0.0.1:1"), tmp_path) as client:
        assert (client.store.get(7), client.store.size) == (b"share", 5)
        client.store.adopt(owner)
        assert client.store.get(7) == left
