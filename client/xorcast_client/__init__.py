"""A client: its share store, its receiver and its HTTP gateway.

The names in `__all__` are xorcast's public Python API. Everything else may change.
"""

from xorcast.errors import (
    ChangedError,
    FolderError,
    NotFoundError,
    UnavailableError,
    UserError,
    XorcastError,
)
from xorcast_client.client import Client
from xorcast_client.reading.reads import FileInfo

__all__ = [
    "ChangedError",
    "Client",
    "FileInfo",
    "FolderError",
    "NotFoundError",
    "UnavailableError",
    "UserError",
    "XorcastError",
]
