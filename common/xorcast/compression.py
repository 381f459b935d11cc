"""Text crosses the link compressed, chunk by chunk.

The origin compresses a chunk of text with Zstandard, and the result is a chunk like any other: it
has its own hash, and is what is sent, coded, cached and counted. The file's size, its version, its
headers and the places of its chunks stay those of the plain bytes, so ranges and validators mean
what they did. A client unpacks a chunk once it has matched its hash, and to no more than its place
in the file.

The source of such a chunk carries the plain chunk's hash and length in its version. So whatever
stores a source can have the bytes made again, with no table beside it.
"""

import re
import sys

from xorcast.chunks import Chunk, Source
from xorcast.errors import UnavailableError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

LEVEL = 6  # about as small as gzip makes a whole file, at several times the speed
LEAST_SAVING = 0.1
_SNIFFED = 512  # bytes
_BINARY = re.compile(rb"[\x00-\x08\x0b\x0e-\x1a\x1c-\x1f]")  # a tenth of random bytes
_MARK = b"compressed:"
_MAKER = _MARK + bytes((LEVEL, *zstd.zstd_version_info))  # another may make other bytes
_DIGEST_AT = len(_MAKER) + 4
_VERSION_AT = _DIGEST_AT + 32


def is_text(data: bytes) -> bool:
    return len(_BINARY.findall(data, 0, _SNIFFED)) <= min(len(data), _SNIFFED) // 100


def compressed(data: bytes) -> bytes | None:
    """None unless that is worth it."""
    short = zstd.compress(data, LEVEL)
    return short if len(short) < (1 - LEAST_SAVING) * len(data) else None


def unpacked(data: bytes, size: int) -> bytes:
    """Exactly so many bytes, and never more in memory."""
    unpacker = zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: 22})
    try:
        plain = unpacker.decompress(data, size + 1) if size > 0 else b""
    except zstd.ZstdError:
        plain = b""
    if len(plain) != size or not unpacker.eof or unpacker.unused_data:
        raise UnavailableError(f"the origin sent text that does not unpack to its {size} bytes")
    return plain


def worth(size: int, data: bytes) -> int:
    """What so many plain bytes of a compressed chunk count for: no saving is made of unpacking."""
    try:
        whole = zstd.get_frame_info(data).decompressed_size
    except zstd.ZstdError:
        whole = None
    return size * len(data) // whole if whole else 0


def compressed_source(plain: Source, chunk: Chunk) -> Source:
    digest, length = plain.chunk
    return plain._replace(version=_MAKER + length.to_bytes(4) + digest + plain.version, chunk=chunk)


def is_compressed(source: Source) -> bool:
    return source.version.startswith(_MARK) and len(source.version) >= _VERSION_AT


def is_reproducible(source: Source) -> bool:
    """False if another release of Zstandard has made its chunk."""
    return not is_compressed(source) or source.version.startswith(_MAKER)


def plain_source(source: Source) -> Source:
    """As the library knows it."""
    if not is_compressed(source):
        return source
    given = source.version
    chunk = Chunk(given[_DIGEST_AT:_VERSION_AT], int.from_bytes(given[len(_MAKER) : _DIGEST_AT]))
    return source._replace(version=given[_VERSION_AT:], chunk=chunk)
