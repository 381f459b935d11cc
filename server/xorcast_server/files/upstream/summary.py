"""The status of all web servers together, from that of each."""

from collections.abc import Mapping, Sequence
from typing import Any

_SUMMED = ("requests", "bytes", "errors", "stale_responses")


def summary(parts: Sequence[Mapping[str, Any]]) -> dict[str, object]:
    """`url` is the first one's, and `last_error` that of the one with the most errors."""
    return {
        **parts[0],
        **{key: sum(part[key] for part in parts) for key in _SUMMED},
        "last_error": max(parts, key=lambda part: part["errors"])["last_error"],
        "mounts": [mount for part in parts for mount in part["mounts"]],
    }
