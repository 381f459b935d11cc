"""A released name. The code is in `xorcast_lab.harness.deployment`."""

from xorcast_lab.harness.deployment import deploy

__all__ = ["deploy"]
