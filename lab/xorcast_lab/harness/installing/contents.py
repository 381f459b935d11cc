"""Seeded names, sizes, prose and archives, for the packages of any repository."""

import hashlib
import io
import math
import random
import string
import tarfile
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

_FILE_SIZE = 200_000
_WORDS = 4096


class Spread(NamedTuple):
    """A log-normal distribution, which is how packages' sizes and histories are spread."""

    median: int
    sigma: float
    most: int


class Maker(random.Random):
    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        self._words = [self._word(self.randint(2, 9)) for _ in range(_WORDS)]
        self._words = [w for n, w in enumerate(self._words) for _ in range(1 + _WORDS // (n + 1))]

    def names(self, count: int) -> list[str]:
        return [f"{self._word(self.randint(4, 9))}{number}" for number in range(count)]

    def spread(self, count: int, spread: Spread) -> list[int]:
        """Evenly spaced quantiles, in any order, so that no seed is a lucky one."""
        normal = NormalDist(math.log(spread.median), spread.sigma)
        values = [math.ceil(math.exp(normal.inv_cdf((n + 0.5) / count))) for n in range(count)]
        return [min(value, spread.most) for value in self.sample(values, count)]

    def prose(self, words: int) -> str:
        """By Zipf's law, so that it packs about as well as English."""
        return " ".join(self.choices(self._words, k=words))

    def digits(self, count: int) -> str:
        """Hexadecimal ones."""
        return self.randbytes(count // 2).hex()

    def files(self, folder: str, size: int) -> dict[str, bytes]:
        """They do not pack, so their archive has about that size too."""
        starts = range(0, size, _FILE_SIZE)
        return {f"{folder}/{n}.bin": self.randbytes(min(_FILE_SIZE, size - n)) for n in starts}

    def _word(self, letters: int) -> str:
        return "".join(self.choices(string.ascii_lowercase, k=letters))


def tar(files: Mapping[str, bytes], with_folders: bool = False) -> bytes:
    buffer = io.BytesIO()
    folders = {name[:n] for name in files for n, letter in enumerate(name) if letter == "/"}
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.GNU_FORMAT) as archive:
        for name in sorted(folders) if with_folders else ():
            entry = tarfile.TarInfo(name)
            entry.type, entry.mode = tarfile.DIRTYPE, 0o755
            archive.addfile(entry)
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def needs(names: list[str], number: int, each: int = 4) -> list[str]:
    """The dependencies of a package, such that the first brings in all the others."""
    return names[each * number + 1 : each * (number + 1) + 1]
