"""Parity for a block of datagrams, from RaptorQ (RFC 6330) where its wheel exists.

Almost any `count` of a block's source and parity bodies give the block back, so one parity
datagram repairs a different loss at each receiver.
"""

from collections.abc import Mapping

from xorcast.buffers import Bytes

try:
    import raptorq
except ImportError:
    raptorq = None

AVAILABLE = raptorq is not None


def usable(size: int) -> bool:
    """Whether there is parity for bodies of this size."""
    return AVAILABLE and size < 1 << 16


def encode(data: Bytes, count: int, size: int, amount: int) -> list[bytes]:
    """The first `amount` parity bodies. Their indices start at `count`."""
    encoder = raptorq.Encoder.with_defaults(bytes(data).ljust(count * size, b"\0"), size)
    return [packet[4:] for packet in encoder.get_encoded_packets(amount)[count:]]


def decode(bodies: Mapping[int, bytes], count: int, size: int) -> bytes | None:
    """The block, zero-padded to `count` bodies; or None, if it takes one more."""
    decoder = raptorq.Decoder.with_defaults(count * size, size)
    for index, body in bodies.items():
        # The library panics on a packet of any other length.
        block: bytes | None = decoder.decode(index.to_bytes(4) + body.ljust(size, b"\0"))
        if block is not None:
            return block
    return None
