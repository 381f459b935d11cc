"""A frame is one slot on the wire: the length of its header, the header, and the payload."""

from collections.abc import Mapping

from xorcast.buffers import Bytes
from xorcast.coding.coder import Coder
from xorcast.coding.plan import Plan
from xorcast.coding.slot import Route, Slot
from xorcast.errors import PeerError
from xorcast.limits import MAX_CLIENTS
from xorcast.placement.layout import Placement
from xorcast.wire import records


def header_frame(slot: Slot) -> bytes:
    """All of the frame, if the slot has no demands."""
    header = records.pack(slot)
    return len(header).to_bytes(4) + header


def write_frame(coder: Coder, slot: Slot, plan: Plan, chunks: Mapping[int, Bytes]) -> bytearray:
    header = header_frame(slot)
    frame = bytearray(len(header) + plan.size)
    frame[: len(header)] = header
    coder.encode(plan, chunks, memoryview(frame)[len(header) :])
    return frame


def read_frame(placement: Placement, frame: Bytes) -> tuple[Slot, Plan, memoryview]:
    view = memoryview(frame)
    start = 4 + int.from_bytes(view[:4])
    slot = records.check(Slot, records.unpack(view[4:start]))
    if len({demand.seat for demand in slot.demands}) < len(slot.demands):
        raise PeerError("a slot names a seat twice")
    if len(slot.demands) > MAX_CLIENTS:
        raise PeerError("a slot has too many demands")
    lengths: dict[int, int] = {}
    for _, _, chunk, length, route in slot.demands:
        if not 0 < lengths.setdefault(chunk, length) == length <= placement.chunk_size:
            raise PeerError("a slot gives a chunk an impossible length")
        if route == Route.SHARE and len(slot.demands) > 1:
            raise PeerError("a share does not travel alone")
    if len({keep.chunk_id for keep in slot.keeps if len(keep.digest) == 32}) < len(slot.keeps):
        raise PeerError("a slot keeps a chunk twice, or under no hash")
    plan = Plan(placement, slot.demands)
    if start + plan.size != len(view):
        raise PeerError("a payload's length does not match its header")
    if any(keep.chunk_id not in plan.verbatim for keep in slot.keeps):
        raise PeerError("a slot does not carry a chunk that is to be kept")
    return slot, plan, view[start:]
