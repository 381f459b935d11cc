"""A released name. The code is in `xorcast_lab.harness.runner`."""

from xorcast_lab.harness.runner import run_in

__all__ = ["run_in"]
