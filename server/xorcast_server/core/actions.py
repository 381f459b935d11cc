"""What the core asks to have done. Whoever drives it carries these out in order."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from xorcast.chunks import Source, Want
from xorcast.coding.plan import Plan
from xorcast.coding.slot import NOBODY, Slot
from xorcast.placement.layout import Layout
from xorcast.policy.entry import Standing
from xorcast.policy.holdings import Holders
from xorcast.policy.layouts import Aim
from xorcast.wire.messages import Message
from xorcast_server.core.pushes.model import File, Stored


class Tell(NamedTuple):
    seat: int
    message: Message


class TellToDrop(NamedTuple):
    """On the seat's own WebSocket, at once."""

    seat: int
    chunk_ids: tuple[int, ...]


class Invite(NamedTuple):
    """Try to make this client a listener."""

    seat: int


class Dismiss(NamedTuple):
    """End a connection. The core has already forgotten its client."""

    seat: int
    text: str
    twin: bool = False


class Read(NamedTuple):
    """Answer with `Origin.chunks_read` before the next `advance`, and keep the bytes till then."""

    sources: Sequence[Source]
    follow: bool = False  # a chunk whose file has a new version may be read from that
    turn: int = 0


class Restore(NamedTuple):
    """The want has left its queue, until its chunk is at hand. Answer with `Origin.restored`."""

    want: Want


class Transmit(NamedTuple):
    """Encode one frame from the chunks that were just read, and send it."""

    seat: int | None  # None for the fan-out
    slot: Slot
    plan: Plan
    digests: Mapping[int, bytes]  # by chunk id


class Announce(NamedTuple):
    """Send these seats a pushed file's record."""

    file: File
    seats: int


class Served(NamedTuple):
    """A record, for whoever counts. The wants are those that are now complete."""

    wants: Sequence[Want]
    payload: int
    ideal: float


class Listed(NamedTuple):
    source: Source
    layout: int = 0
    owner: int = NOBODY
    standing: Standing = Standing.BELOW


class Position(NamedTuple):
    """How far a seat's reports have been followed (`reports.py`)."""

    token: bytes
    serial: int  # all changes up to this one are known
    top: int  # the highest serial of any report
    after: int = 0  # the id at which its inventory goes on
    listed: bool = False  # that has once come to its end


class Positions(NamedTuple):
    """Changes that hold only together with those of the list and its holders."""

    seats: Mapping[int, Position | None] = {}
    owed: Mapping[int, int] = {}  # seats, by chunk id


class SaveList(NamedTuple):
    used: Mapping[int, Listed]  # by chunk id
    dropped: Sequence[int]  # or shelved
    holders: Holders = Holders()
    positions: Positions = Positions()


class SaveSource(NamedTuple):
    """A listed chunk's bytes are now to be found there."""

    chunk_id: int
    source: Source


class SaveSeats(NamedTuple):
    seats: Mapping[bytes, int]  # by identity


class SaveAim(NamedTuple):
    """The aim has changed, or the share in force."""

    aim: Aim
    layouts: Mapping[int, Layout]  # all that are in use, by number
    share: Fraction
    reasons: Sequence[str]


class SavePushes(NamedTuple):
    changes: Stored


Note = Served | SaveList | SaveSource | SaveSeats | SaveAim | SavePushes  # these need no socket
Action = Tell | TellToDrop | Invite | Dismiss | Read | Restore | Transmit | Announce | Note
