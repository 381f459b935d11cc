"""Shares on disk. Whatever happens to these files costs bandwidth and no more."""

from xorcast_client.cache.disk.folder import FORMAT
from xorcast_client.cache.disk.store import DiskStore

__all__ = ["FORMAT", "DiskStore"]
