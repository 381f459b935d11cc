"""What protocol 2 has put on the wire still means the same.

`stored/protocol-2.msgpack` never changes. It holds one of each message that version 2 added or
extended, and all that one client heard in bulk datagrams while shares, seats and own parts changed
and riders were packed. A file's bytes follow from its name.
"""

import random
from pathlib import Path

import msgpack

from xorcast.repair.receiver import Receiver
from xorcast.wire import messages
from xorcast_client.cache.cache import Cache
from xorcast_client.cache.store import Store

SAMPLE = msgpack.unpackb(
    (Path(__file__).parent / "stored/protocol-2.msgpack").read_bytes(), use_list=False
)
KINDS = messages.FROM_CLIENT | messages.FROM_ORIGIN


def test_each_message_keeps_its_code_and_its_fields():
    for data, kind, fields in SAMPLE["messages"]:
        [message] = messages.decode(data, KINDS)
        assert type(message).__name__ == kind
        assert {name: getattr(message, name) for name in fields} == fields


def test_the_recorded_datagrams_give_exact_chunks():
    [welcome] = messages.decode(SAMPLE["welcome"], KINDS)
    cache, receiver, chunks = Cache(Store(), welcome), Receiver(SAMPLE["key"], 1472, 0, 100), {}
    receiver.start(0)
    for datagram in SAMPLE["datagrams"]:
        receiver.feed(datagram, len(datagram), 0)
        for frame in receiver.frames(0):
            chunks |= {one.request: one.data for one in cache.apply(frame, lambda request: True)}
    assert chunks == {n: random.Random(name).randbytes(size) for n, name, size in SAMPLE["asked"]}
