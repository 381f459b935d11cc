"""Keeps a long list out of the way of Python's cycle collector, which stops the loop as it works.

A full collection takes 0.2 s over 250,000 entries, and none of them is in a cycle. So whenever the
list has many new ones, all that lives is frozen: the collector skips it from then on, and reference
counts still free it. A connection that was frozen does leave cycles behind when it ends. Once
those are many, everything is thawed for one full collection.
"""

import gc
from collections.abc import Mapping

_NEW_ENTRIES = 16_384
MAX_ORPHANS = 2048


class Tenure:
    def __init__(self) -> None:
        self._listings = 0
        self._frozen: dict[int, object] = {}
        self._orphans = 0

    def review(self, listings: int, connected: Mapping[int, object]) -> None:
        """`listings` counts the entries that were ever made."""
        if listings - self._listings < _NEW_ENTRIES:
            return
        self._orphans += sum(connected.get(seat) is not one for seat, one in self._frozen.items())
        self._listings, self._frozen = listings, dict(connected)
        if self._orphans >= MAX_ORPHANS:
            self._orphans = 0
            gc.unfreeze()
        gc.collect()
        gc.freeze()

    def close(self) -> None:
        if self._listings:
            gc.unfreeze()
