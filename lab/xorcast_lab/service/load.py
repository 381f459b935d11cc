"""A released name. The code is in `xorcast_lab.harness.reader`."""

from xorcast_lab.harness.reader import faults, read_all

__all__ = ["faults", "read_all"]
