"""A released name. The code is in `xorcast_io`."""
