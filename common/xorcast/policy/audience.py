"""The clients that are connected, as sets of seats by what they cannot do. Sets are bits."""

from collections.abc import Mapping

from xorcast.seats import mask_of
from xorcast.wire.abilities import Abilities
from xorcast.wire.sizes import Size


class Audience:
    """A seat that is not named can do everything, as in a simulation.

    The lists are kept for caches of the `planned` size, and some clients have told their `sizes`.
    """

    def __init__(
        self,
        members: Mapping[int, Abilities],
        sizes: Mapping[int, Size] | None = None,
        planned: int = 0,
    ) -> None:
        told = (sizes or {}).items()
        self.larger = mask_of(seat for seat, one in told if one.size > planned)
        self.smaller = mask_of(seat for seat, one in told if one.size < planned)
        self.full = self.smaller & mask_of(seat for seat, one in told if one.full)
        self.one_layout = mask_of(seat for seat, can in members.items() if not can.layouts)
        self.unpacked = mask_of(seat for seat, can in members.items() if not can.packing)
        self.size = len(members)

    @property
    def needs_founding(self) -> bool:
        """Whether so many know no other layout that new chunks should get that one."""
        return 2 * self.one_layout.bit_count() >= self.size

    def knowing(self, layout: int) -> int:
        return ~self.one_layout if layout else -1
