import tracemalloc

import pytest

from xorcast.errors import PeerError
from xorcast.wire import messages, records


def test_arrays_that_only_claim_to_be_long_are_not_allocated():
    tracemalloc.start()
    with pytest.raises(PeerError):
        records.unpack(((b"\xdd" + (30_000).to_bytes(4)) * 1000).ljust(30_000, b"\0"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


def test_an_extension_is_no_message():
    with pytest.raises(PeerError):
        messages.decode(bytes.fromhex("91d40300"), messages.FROM_CLIENT)
