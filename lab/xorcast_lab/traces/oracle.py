"""libCacheSim's oracleGeneral: binary records of time, object, size and the object's next use."""

import struct
from collections.abc import Iterator

from xorcast_lab.traces.base import UNREADABLE, Format, Reading, Row
from xorcast_lab.traces.text import Text

_RECORD = struct.Struct("<IQIq")
_NEVER = (-1, -2, 2**63 - 1)
_LATEST = 1 << 35  # requests; eight bytes of text make a larger number, even in UTF-32


def recognise(text: Text) -> bool:
    """It has no magic number, but the next uses are counts of requests."""
    start = next(text.data(100 * _RECORD.size, lambda size: None), b"")
    records = list(_RECORD.iter_unpack(start[: len(start) - len(start) % _RECORD.size]))
    return any(size for _, _, size, _ in records) and all(
        0 <= following < _LATEST or following in _NEVER for *_, following in records
    )


def read(text: Text, reading: Reading) -> Iterator[Row]:
    reading.fields |= {"time": "real_time", "file": "obj_id", "size": "obj_size"}
    number = 0
    for block in text.data(4096 * _RECORD.size, reading.progress):
        whole = len(block) - len(block) % _RECORD.size
        for time, name, size, _ in _RECORD.iter_unpack(block[:whole]):
            yield (number := number + 1), time, "", str(name), size, None
        if whole < len(block):
            reading.skipped[UNREADABLE] += 1
            reading.first_unreadable = reading.first_unreadable or f"the end of {text.name}"


FORMAT = Format("oracleGeneral", lambda head: False, read, in_parts=True)
