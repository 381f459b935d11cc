"""A released name. The code is in `xorcast_io.fanout.options`."""

from xorcast_io.fanout.options import FanOutOptions

__all__ = ["FanOutOptions"]
