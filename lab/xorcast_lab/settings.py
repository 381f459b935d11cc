"""A released name. The code is in `xorcast_lab.model.settings`."""

from xorcast_lab.model.settings import Settings

__all__ = ["Settings"]
