"""The terms on which all clients cache."""

from typing import NamedTuple

from xorcast.placement.layout import Layout


class Regime(NamedTuple):
    """What every cached share depends on, and the cache size that it was chosen for."""

    epoch: bytes
    layout: Layout
    cache_size: int

    @property
    def capacity(self) -> int:
        """Bytes of whole chunks whose shares fill a cache."""
        kept, whole = self.layout.share
        return self.cache_size * whole // kept if kept else 0
