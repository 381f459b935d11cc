"""A released name. The code is in `xorcast_lab.model.tuning`."""

from xorcast_lab.model.tuning import prepare

__all__ = ["prepare"]
