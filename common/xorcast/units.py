"""Sizes, link rates, fractions and durations, as people type and read them."""

import re
from collections.abc import Mapping
from fractions import Fraction

from xorcast.errors import UserError

_QUANTITY = re.compile(r"\s*(\d{1,20}/[1-9]\d{0,20}|\d{1,20}\.?\d{0,20}|\.\d{1,20})\s*(\S*)\s*")
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}
_SIZES = {
    "": 1,
    "b": 1,
    **{f"{prefix}b": 1000**power for prefix, power in _POWERS.items()},
    **{prefix + end: 1024**power for prefix, power in _POWERS.items() for end in ("", "i", "ib")},
}
_RATES = {
    prefix + unit: 1000**power
    for prefix, power in {"": 0, **_POWERS}.items()
    for unit in ("bit", "bit/s")
}


def _parse(text: str, units: Mapping[str, int | Fraction], examples: str) -> Fraction:
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in units:
        raise UserError(f"cannot read {text!r}: write it like {examples}")
    return Fraction(match[1]) * units[match[2].lower()]


def parse_size(text: str) -> int:
    """Bytes. `KB` is 1000; `KiB` and a bare `K` are 1024."""
    return int(_parse(text, _SIZES, "256KiB, 1GB or 4096"))


def parse_rate(text: str) -> float:
    """Bits a second."""
    rate = float(_parse(text, _RATES, "100mbit or 1.5gbit"))
    if rate < 64_000:
        raise UserError(f"{text!r} is too slow: a link needs at least 64kbit")
    return rate


def parse_fraction(text: str) -> Fraction:
    """A number from 0 to 1."""
    value = _parse(text, {"": 1, "%": Fraction(1, 100)}, "0.25, 1/4 or 25%")
    if value > 1:
        raise UserError(f"{text!r} is more than 1: write it like 0.25, 1/4 or 25%")
    return value


def parse_seconds(text: str) -> float:
    units = {"": Fraction(1), "s": Fraction(1), "ms": Fraction(1, 1000), "min": Fraction(60)}
    units |= {"h": Fraction(3600), "d": Fraction(86_400)}
    return float(_parse(text, units, "50ms or 2s"))


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"
