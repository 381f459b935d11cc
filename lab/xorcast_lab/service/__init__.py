"""Released names. The code is in `xorcast_lab.harness`."""
