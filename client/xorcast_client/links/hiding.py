"""Members of JSON responses that would lead a reader past the gateway, though they are no links."""

import re
from collections.abc import Sequence

from xorcast.wire.http import Headers, header
from xorcast.wire.mounts import Map
from xorcast_client.links.documents import is_covered


def keys_of(mounts: Map, name: str, headers: Headers) -> Sequence[str]:
    """Those that its mount hides, if the body may change."""
    media = header(headers, "content-type").partition(";")[0].strip().lower()
    mount = mounts.mount_of(name) if media == "application/json" else None
    return mount.hidden if mount and not is_covered(headers) else ()


def hidden(body: bytes, keys: Sequence[str]) -> bytes:
    """With null for each string under one of those keys. A quote inside a string is escaped."""
    if not keys:
        return body
    names = "|".join(map(re.escape, keys)).encode()
    member = rb'(?<!\\)("(?:%s)"\s{0,64}:\s{0,64})"[^"\\]{0,4096}"' % names
    return re.sub(member, rb"\1null", body)
