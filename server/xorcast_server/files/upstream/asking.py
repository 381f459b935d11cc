"""Asks the server for a file's first slice or a later one, and judges whether the answer fits."""

import os

from xorcast.errors import ChangedError, UpstreamError
from xorcast.wire.http import Headers, apart_from, header
from xorcast_server.files.upstream import rules
from xorcast_server.files.upstream.requester import Reply, Requester, same_place
from xorcast_server.files.upstream.rules import UNKNOWN, Stored

OF_ONE_MESSAGE = ("content-length", "content-range", "accept-ranges", "age")


async def first(
    requester: Requester, target: str, sent: Headers, known: Stored | None, spans: list[Headers]
) -> Reply:
    """A 206 that is not private can be used, and a 304 confirms `known`.

    `spans` are ranges to try, while they lie beyond the end. The last resort is a plain request.
    """
    url = requester.url_of(target)
    for span in spans:
        if _is_usable(reply := await requester.get(url, sent + span, known), known):
            return reply
        reply.close()
        if reply.status != 416:
            break
    reply = await requester.get(url, sent)
    if reply.status in (206, 304):
        reply.close()
        raise requester.failure(f"answered a plain request with status {reply.status}")
    return reply


async def later(requester: Requester, stored: Stored, span: Headers) -> Reply:
    """A range of the same version, or all of it."""
    headers = stored.asked
    if stored.ranges:
        headers += (*span, ("If-Range", rules.strong_validator(stored.headers)))
    url = requester.url_of(stored.target)
    # A mirror that we were sent to is asked again, until its signature has expired.
    again = requester.may_fetch(stored.url) and not same_place(url, stored.url)
    reply = await requester.get(stored.url if again else url, headers)
    if again and 400 <= reply.status < 500:
        reply.close()
        reply = await requester.get(url, headers)
    size = reply.span[2] if reply.span else stored.size if reply.length is None else reply.length
    fits = (reply.span or is_all(reply)) if stored.ranges else reply.status == 200
    same = same_place(reply.url, stored.url) and size == stored.size
    same = same and rules.same_validators(reply.headers, stored.headers)
    if fits and same and not reply.private:
        return reply
    reply.close()
    if rules.is_passing(reply.status):
        raise UpstreamError(f"the upstream server answered with status {reply.status}")
    raise ChangedError("the file has changed at the upstream server")


def stored_from(key: str, target: str, sent: Headers, reply: Reply) -> Stored:
    return Stored(
        version=os.urandom(12),
        key=key,
        target=target,
        asked=sent,
        url=reply.url,
        detour=reply.detour,
        size=reply.span[2] if reply.span else UNKNOWN if reply.length is None else reply.length,
        headers=apart_from(reply.headers, OF_ONE_MESSAGE),
        born=reply.born,
        ranges=_has_ranges(reply),
        hasty=rules.is_hasty(reply.headers),
        live=rules.is_playlist(target, reply.headers),
    )


def is_all(reply: Reply) -> bool:
    """Of the answer to a range. Some servers send a part with status 200."""
    if reply.status == 200:
        said = rules.content_range(reply.headers)
        return not said or said[2] in (said[1] - said[0], reply.length)
    return bool(reply.span and reply.span[:2] == (0, reply.span[2]))


def _is_usable(reply: Reply, known: Stored | None) -> bool:
    if reply.status == 304:
        return bool(known and same_place(reply.url, known.url) and _confirms(reply.headers, known))
    if reply.status == 206:
        return reply.private or is_all(reply) or _has_ranges(reply)
    return is_all(reply) if reply.status == 200 else reply.status != 416


def _confirms(headers: Headers, known: Stored) -> bool:
    """RFC 9111, 4.3.4. Many servers also answer 304 if an older file has taken its place."""
    name = "etag" if header(known.headers, "etag") or header(headers, "etag") else "last-modified"
    theirs, ours = (header(one, name).removeprefix("W/") for one in (headers, known.headers))
    return bool(rules.conditions(known)) and theirs in ("", ours)


def _has_ranges(reply: Reply) -> bool:
    headers = reply.headers
    return bool(reply.span and rules.strong_validator(headers) and not rules.is_hasty(headers))
