"""What the core is told of the world whenever it may send."""

from typing import NamedTuple


class Link(NamedTuple):
    """Sets of seats are the bits of an integer."""

    now: float
    quiet_since: float | None  # None while the fan-out has bytes to send; may be yet to come
    has_room: bool
    listeners: int
    congested: int = 0  # seats whose own WebSocket is backed up
    occupied: int = 0  # seats whose own WebSocket has any frame left to send
    round_trip: float = 0.0  # seconds, for a typical listener
    joining: int = 0  # seats that may be about to become listeners
    rate: float = 0.0  # bytes a second; 0 if it is not known
    gateways: int = 0  # seats that keep a catalogue, and so take files' records
