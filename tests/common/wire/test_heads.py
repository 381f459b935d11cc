import random

import pytest

from xorcast.errors import PeerError
from xorcast.wire.heads import HeadReader, HeadWriter
from xorcast.wire.messages import Echo, Found, Head, Relayed


def test_a_line_that_has_crossed_costs_one_byte():
    writer, found = HeadWriter(), Found(1, 2, 3, b"v", headers=(("custom-key", "custom-header"),))
    first = bytes.fromhex("400a637573746f6d2d6b65790d637573746f6d2d686561646572")  # RFC 7541, C.2.1
    assert writer.split(found) == (Head(first), Found(1, 2, 3, b"v"))
    assert writer.split(found)[0] == Head(bytes([0x80 | 62]))


def test_headers_arrive_with_their_case_order_and_bytes():
    draw, writer, reader = random.Random(1), HeadWriter(), HeadReader()
    names = ["ETag", "etag", "Set-Cookie", ":status", "vary", "X"]
    values = ["", "200", "a", "é\U0010ffe9", "x" * 900, "y" * 5000]
    for number in range(300):
        lines = [(draw.choice(names), draw.choice(values)) for _ in range(draw.randrange(6))]
        sent = Relayed(number, 200, tuple(lines))
        assert [*filter(None, map(reader.joined, writer.split(sent)))] == [sent]


@pytest.mark.parametrize(
    ("block", "after"),
    [
        (b"\x82", Echo()),
        (b"\x82", Head(b"")),
        *(
            (bad, Found(1, 2, 3, b"v"))
            for bad in (b"\xbe", b"\x40\x05a", b"\x40\x01\xff\x00", b"\xff")
        ),
    ],
)
def test_a_bad_head_ends_the_connection(block, after):
    (reader := HeadReader()).joined(Head(block))
    with pytest.raises(PeerError):
        reader.joined(after)
