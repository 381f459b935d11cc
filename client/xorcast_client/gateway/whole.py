"""Replies from a body that is held whole in memory, because it may have to be changed."""

import contextlib
import time
from collections.abc import AsyncGenerator, Mapping
from typing import NamedTuple

from aiohttp import web

from xorcast.wire.http import Headers, apart_from, header
from xorcast_client.gateway import heads, ranges, transforms
from xorcast_client.gateway.transforms import Rewriter, Transforms
from xorcast_client.reading.reads import FileInfo

# A response, then its body. Until the first piece is out, a failure can still be answered.
Reply = AsyncGenerator[tuple[web.StreamResponse, bytes], None]
Body = AsyncGenerator[bytes]


class Original(NamedTuple):
    """A file as its reader would get it unchanged."""

    name: str
    info: FileInfo  # without a version if the response is relayed
    headers: Headers
    body: Body
    mount: str  # as `places.lane_of` gives it


async def reply(
    stage: Transforms,
    request: web.Request,
    conditions: Mapping[str, str],
    original: Original,
    rewriter: Rewriter,
) -> Reply:
    name, info, headers, source, mount = original
    tag = stage.tag_of(name, info.version, rewriter)
    if tag and (status := ranges.failed_condition(conditions, tag)):
        headers = transforms.described(headers, rewriter, tag, 0)
        yield heads.of_answer(headers, 0, ranges.Answer(status))[0], b""
        return
    async with contextlib.aclosing(source), contextlib.AsyncExitStack() as room:
        pieces, size, roomy = list[bytes](), 0, False
        async for piece in source:
            pieces.append(piece)
            size += len(piece)
            if size > transforms.MAX_SIZE:  # it had no length
                rewriter.unusable(transforms.TOO_LARGE)
                response, _ = heads.of_answer(headers, 0, ranges.Answer(200))
                while pieces:
                    yield response, pieces.pop(0)
                await room.aclose()
                async for piece in source:
                    yield response, piece
                return
            if not (roomy or transforms.is_small(headers, size)):
                await room.enter_async_context(stage.room(request.remote, mount))
                roomy = True
        body = b"".join(pieces)
        pieces.clear()
        if changed := await stage.apply(name, info.version, headers, body, rewriter):
            # The date would also fit the same file with other links.
            body, info = changed.body, info._replace(modified=0)
            headers = transforms.described(headers, rewriter, changed.tag, len(body))
        else:
            headers = (*apart_from(headers, ("content-length",)), ("Content-Length", str(size)))
        info, tag = info._replace(size=len(body)), header(headers, "etag")
        answer = ranges.decide(conditions, info, int(time.time()), tag, bool(info.modified))
        response, frame = heads.of_answer(headers, len(body), answer)
        yield response, b""
        for start, stop in answer.spans if request.method == "GET" else ():
            yield response, (frame.before((start, stop)) if frame else b"") + body[start:stop]
        if frame:
            yield response, frame.end
