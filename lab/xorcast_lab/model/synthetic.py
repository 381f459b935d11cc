"""Incompressible files that are made from a seed whenever they are read."""

import hashlib
import re

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from xorcast.errors import ChangedError, NotFoundError
from xorcast_server.files.library import FileInfo, Mark

_NAME = re.compile(r"\d{1,20}-(\d{1,15})")


def synthetic_name(number: int, size: int) -> str:
    return f"{number}-{size}"


class SyntheticLibrary:
    """A file's name says its size, and its bytes are an AES-CTR key stream."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def info(self, name: str) -> FileInfo:
        if not (match := _NAME.fullmatch(name)):
            raise NotFoundError(f"no such file: {name[:200]!r}")
        key = hashlib.sha256(f"{self._seed}/{name}".encode()).digest()[:16]
        return FileInfo(int(match[1]), 0, key)

    def marked(self, name: str) -> tuple[FileInfo, None]:
        return self.info(name), None

    def successor(self, name: str, size: int, mark: Mark) -> FileInfo:
        raise ChangedError(f"{name!r} has only one version")

    def read(self, name: str, version: bytes, start: int, length: int) -> bytes:
        block, skip = divmod(start, 16)
        stream = Cipher(algorithms.AES(version), modes.CTR(block.to_bytes(16))).encryptor()
        stream.update(bytes(skip))
        return stream.update(bytes(length))

    def entries(self, name: str) -> list[tuple[str, int]]:
        return []
