"""A released name. The code is in `xorcast_lab.harness.testbed`."""

from xorcast_lab.harness.testbed import Link, open_testbed

__all__ = ["Link", "open_testbed"]
