"""A released name. The code is in `xorcast_lab.harness.processes`."""

from xorcast_lab.harness.processes import Children

__all__ = ["Children"]
