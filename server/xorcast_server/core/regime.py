"""The terms on which all clients cache."""

from typing import NamedTuple

from xorcast.placement.layout import Layout


class Regime(NamedTuple):
    """What Welcome says. Shares of another epoch are worthless."""

    epoch: bytes
    layout: Layout  # the founding one
    cache_size: int
