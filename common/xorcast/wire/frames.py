"""A frame is one slot on the wire: the length of its header, the header, and the payload.

A slot that protocol 1 cannot express travels inside the header of one that only drops. Every
listener hears every frame, and an older client skips the field that it does not know.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from xorcast.buffers import Bytes
from xorcast.chunks import STRIPES
from xorcast.coding.coder import Coder
from xorcast.coding.plan import Plan
from xorcast.coding.slot import Demand, Keep, Route, Slot, is_packed
from xorcast.errors import PeerError
from xorcast.limits import MAX_CLIENTS, MAX_DEMANDS_OF_SEAT
from xorcast.placement.layout import Placement
from xorcast.wire import records


class _Header(NamedTuple):
    demands: tuple[Demand, ...] = ()
    drops: tuple[int, ...] = ()
    keeps: tuple[Keep, ...] = ()
    inner: bytes = b""  # a frame


def header_frame(slot: Slot, payload_size: int = 0) -> bytes:
    """All of the frame but its payload."""
    if not is_packed(slot.demands):
        return _sized(records.pack(([d[:5] for d in slot.demands], slot.drops, slot.keeps)))
    inner = _sized(records.pack(slot._replace(drops=())))
    # The payload is not at hand, so msgpack's marks for four fields and for bytes are spelt out.
    outer = b"\x94" + records.pack(((), slot.drops, ()))[1:] + b"\xc6"
    return _sized(outer + _sized(inner, payload_size), payload_size)


def _sized(data: bytes, more: int = 0) -> bytes:
    return (len(data) + more).to_bytes(4) + data


def write_frame(coder: Coder, slot: Slot, plan: Plan, chunks: Mapping[int, Bytes]) -> bytearray:
    header = header_frame(slot, plan.size)
    frame = bytearray(len(header) + plan.size)
    frame[: len(header)] = header
    coder.encode(plan, chunks, memoryview(frame)[len(header) :])
    return frame


def read_frame(placement: Placement, frame: Bytes) -> tuple[Slot, Plan, memoryview]:
    header, payload = _open(frame)
    slot = Slot(*header[:3])
    if header.inner:
        if header.demands or header.keeps or len(payload):
            raise PeerError("a frame has a slot beside its inner one")
        header, payload = _open(header.inner)
        slot = Slot(header.demands, slot.drops, header.keeps)
        most = MAX_DEMANDS_OF_SEAT
    else:
        most = 1
    seats = Counter(demand.seat for demand in slot.demands)
    if max(seats.values(), default=0) > most:
        raise PeerError("a slot names a seat too often")
    if len(seats) > MAX_CLIENTS:
        raise PeerError("a slot has too many demands")
    if len({demand[:2] for demand in slot.demands}) < len(slot.demands):
        raise PeerError("a slot answers a request twice")
    lengths: dict[int, int] = {}
    for _, _, chunk, length, route, first, last in slot.demands:
        if not first < last <= STRIPES or (route >= Route.WHOLE and last - first < STRIPES):
            raise PeerError("a demand has impossible stripes")
        if not 0 < lengths.setdefault(chunk, length) == length <= placement.chunk_size:
            raise PeerError("a slot gives a chunk an impossible length")
        if route == Route.SHARE and len(slot.demands) > 1:
            raise PeerError("a share does not travel alone")
    if len({keep.chunk_id for keep in slot.keeps if len(keep.digest) == 32}) < len(slot.keeps):
        raise PeerError("a slot keeps a chunk twice, or under no hash")
    plan = Plan(placement, slot.demands)
    if plan.size != len(payload):
        raise PeerError("a payload's length does not match its header")
    if any(keep.chunk_id not in plan.verbatim for keep in slot.keeps):
        raise PeerError("a slot does not carry a chunk that is to be kept")
    return slot, plan, payload


def _open(frame: Bytes) -> tuple[_Header, memoryview]:
    view = memoryview(frame)
    if (start := 4 + int.from_bytes(view[:4])) > len(view):
        raise PeerError("a frame is shorter than its header")
    return records.check(_Header, records.unpack(view[4:start])), view[start:]
