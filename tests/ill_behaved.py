"""A web server whose habits are drawn from a seed.

A `Resource` is the model: what it holds for whom, and what RFC 9110 and its habits make of a
request. The `Server` puts that on the wire, badly. Nothing here knows of xorcast.

Every 32 bytes of a body begin with a mark, so that any stretch shows whose it is.
"""

import asyncio
import contextlib
import functools
import random
import re
import socket
import struct
from email.utils import formatdate, parsedate_to_datetime
from typing import NamedTuple

from cluster import CHUNK
from untidy import Untidy, date, noise

PUBLIC, SECRET = b"<public>", b"<secret>"
DEAD = b"this link is dead"
LONG_AGO = 1_500_000_000
FRESH, NO_CACHE = {"Cache-Control": "max-age=600"}, {"Cache-Control": "no-cache"}
SIZES = (0, 700, 700, CHUNK, CHUNK + 1, 3 * CHUNK + 77, 3 * CHUNK + 77, 6 * CHUNK, 9 * CHUNK - 5)
# The headers, and whether a cache may use the response again without asking (RFC 9111, 4).
LIFETIMES = [
    (FRESH, True),
    ({"Cache-Control": "public, s-maxage=600, max-age=0"}, True),
    ({"Cache-Control": "max-age=0, stale-while-revalidate=600"}, True),
    ({"Cache-Control": "no-cache", "CDN-Cache-Control": "max-age=600"}, True),
    ({}, True),
    (NO_CACHE, False),
    ({"Cache-Control": "max-age=0"}, False),
    ({"Cache-Control": "max-age=600, must-revalidate", "Age": "600"}, False),
    (FRESH | {"CDN-Cache-Control": "no-cache"}, False),
    ({"Expires": "0"}, False),
]
PRIVACIES = [
    {"Cache-Control": "private, max-age=600"},
    {"Cache-Control": "no-store"},
    FRESH | {"CDN-Cache-Control": "private"},
    FRESH | {"CDN-Cache-Control": "no-store"},
    FRESH | {"Set-Cookie": f"id={SECRET.decode()}"},
    FRESH | {"Vary": "*"},
]
CREDENTIALS = {"cookie": "id=", "authorization": "Bearer ", "x-api-key": ""}
# The first of each is the tidy one.
HABITS = {
    "changes": (0, 0.1, 0.3),  # the chance at each request
    "validator": ("strong", "weak", "lasting weak", "date", "weak and date", "none", "mirrors"),
    "ranges": ("all", "single", "ignored", "refused", "exact", "short", "rewritten", "star"),
    "framing": ("length", "chunked", "close"),
    "trouble": (None, "cuts", "busy"),
    "slow": (False, True),
    "surplus": (None, "at once", "late"),
    "audience": ("all", "private", "turns private", "login", "tokens", "signed", *CREDENTIALS),
    "vary": (None, "accept-language", "x-flavour"),
    "redirect": (None, "followed", "followed", "inside", "outside"),
    "link": (None, "once", "expiring"),
    "status": (200, 203, 204, 403, 404, 410, 500),
}
_RARE = {"status": 0.3, "redirect": 0.6, "link": 0.7, "audience": 1.4, "changes": 1.4}


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes = b""


@functools.lru_cache(64)
def content(mark, size, name, edition):
    """Editions of a long body begin alike, so that only later bytes tell them apart."""
    common = CHUNK * (size > 2 * CHUNK)
    data = bytearray(noise(common, name) + noise(size - common, f"{name} {edition}"))
    for place, byte in enumerate(mark):
        data[place::32] = bytes([byte]) * len(range(place, size, 32))
    return bytes(data)


def rewritten(body):
    return body.replace(b"\0", b"\0\0")


def spans_of(asked, size):
    """Those that can be satisfied (RFC 9110, 14.1.2)."""
    spans = [
        (int(first), min(size, int(last or size) + 1))
        if first
        else (max(0, size - int(last)), size)
        for first, last in re.findall(r"(\d*)-(\d*)", asked["range"])
    ]
    return [(start, stop) for start, stop in spans if start < stop]


def failed_condition(asked, headers):
    """RFC 9110, 13.2.2."""
    tag, changed = headers.get("ETag"), headers.get("Last-Modified")
    if "if-match" in asked and (asked["if-match"] != tag or tag.startswith("W/")):
        return 412
    if "if-none-match" in asked:
        held = asked["if-none-match"].removeprefix("W/")
        return 304 if tag and held == tag.removeprefix("W/") else None
    if changed and (since := asked.get("if-modified-since")):
        return 304 if parsedate_to_datetime(changed) <= parsedate_to_datetime(since) else None
    return None


def range_counts(asked, headers):
    """RFC 9110, 13.1.5."""
    given = asked.get("if-range")
    fits = given in (headers.get("ETag"), headers.get("Last-Modified")) and "W/" not in str(given)
    return "range" in asked and asked[":method"] == "GET" and (given is None or fits)


class Resource:
    def __init__(self, rng, name, **fixed):
        self.name, self.rng = name, random.Random(rng.random())
        oddness = rng.choice([0.15, 0.3, 0.45])
        self.habits = {
            key: rng.choice(odd) if rng.random() < oddness * _RARE.get(key, 1) else tidy
            for key, (tidy, *odd) in HABITS.items()
        } | fixed
        vars(self).update(self.habits)
        self.size, self.growth = rng.choice(SIZES), rng.choice([0, 0, 0, 1000])
        self.lifetime, self.reusable = rng.choice(LIFETIMES[:1] * 3 + LIFETIMES)
        self.privacy, self.refusal = rng.choice(PRIVACIES), rng.choice([400, 416, 501])
        self.open_to_all = rng.random() < 0.7  # or else it is 401 without a credential
        self.hop = rng.choice([(302, {}), (307, NO_CACHE), (301, FRESH), (302, FRESH)])
        if self.audience == "tokens":
            self.changes, self.size, self.validator = 1, 700, rng.choice(["none", "strong"])
            self.lifetime, self.reusable, self.hop = NO_CACHE, False, (307, NO_CACHE)
        if self.audience == "signed":  # a text that hands on its reader's signature
            self.link, self.size, self.redirect = self.link or "expiring", 700, None
            self.validator = "strong"
        if self.redirect:  # the redirect says what is current, and its targets never change
            self.reusable = self.hop[1] == FRESH
        if self.ranges == "rewritten":  # as nginx's sub_filter does
            self.framing = "chunked"
            if self.validator in ("strong", "mirrors"):
                self.validator = "weak"
        self.version = self.failures = 0
        self.dead_links = set()

    def __repr__(self):
        odd = {key: vars(self)[key] for key in HABITS if vars(self)[key] != HABITS[key][0]}
        rest = self.size, self.growth, self.lifetime, self.privacy, self.hop
        return f"{self.name} {odd} {rest}"

    def owner(self, asked, version):
        """Whose private body this request gets, if anybody's."""
        if self.audience == "private" or (self.audience == "turns private" and version % 2):
            return asked.get("user-agent")
        return asked.get(":login" if self.audience == "login" else self.audience)

    def whole(self, asked, version, mirror):
        """The answer to a request without range or condition, before any filter."""
        owner, headers = self.owner(asked, version), dict(self.lifetime)
        if not (owner or self.open_to_all) and self.audience in ("login", *CREDENTIALS):
            return Answer(401, {"WWW-Authenticate": "Negotiate"}, b"who are you?")
        variant = asked.get(self.vary)
        if self.redirect:
            headers = dict(FRESH)
        elif owner and self.audience == "x-api-key":  # nothing says that it is private
            headers = dict(self.rng.choice([{}, NO_CACHE]))
        elif owner and self.audience in ("login", "authorization"):
            # These would declare it fit for all, in spite of the login (RFC 9111, 3.5).
            if re.search("public|s-maxage|must-revalidate", headers.get("Cache-Control", "")):
                headers = dict(FRESH if self.reusable else NO_CACHE)
        elif owner and "private" in self.audience:
            headers = dict(self.privacy)
        if not self.redirect:
            headers = self.varying(headers)
        signature = asked.get(":query", "") * (self.audience == "signed" and self.status != 204)
        edition = f"{version} {variant} {owner}{signature}"
        tag = f"{noise(4, edition).hex()}"
        if self.redirect and self.audience != "tokens":
            tag = "same"  # which says nothing, of two URLs
        tags = {"strong": f'"{tag}"', "mirrors": f'"{tag}-{mirror}"', "weak": f'W/"{tag}"'}
        tags |= {"weak and date": f'W/"{tag}"', "lasting weak": f'W/"{variant}{bool(owner)}"'}
        if self.validator in tags:
            headers["ETag"] = tags[self.validator]
        if self.validator in ("strong", "date", "weak and date", "mirrors"):
            headers["Last-Modified"] = formatdate(LONG_AGO + 9 * version, usegmt=True)
        size = (self.size + self.growth * (version % 3)) * (self.status != 204)
        mark = SECRET + owner.rpartition(">")[2].encode() if owner else PUBLIC
        body = signature.encode() + content(mark, size, self.name, edition)
        return Answer(self.status, headers, body)

    def varying(self, headers):
        """With a lifetime and no Vary, a cache could give a key's holder what all others get."""
        names = [headers.get("Vary"), self.vary, self.audience == "x-api-key" and "x-api-key"]
        return headers | ({"Vary": ", ".join(filter(None, names))} if any(names) else {})

    def answer(self, asked, version, mirror):
        status, headers, body = self.whole(asked, version, mirror)
        filtered = rewritten if self.ranges == "rewritten" else bytes
        if status < 300 and (failed := failed_condition(asked, headers)):
            return Answer(failed, headers if failed == 304 else {})
        if status != 200 or self.ranges == "ignored" or not range_counts(asked, headers):
            return Answer(status, headers, filtered(body))
        beyond = any(int(last) >= len(body) for last in re.findall(r"\d-(\d+)", asked["range"]))
        if self.ranges == "refused" or (self.ranges == "exact" and beyond):
            return Answer(self.refusal, {}, b"no such range")
        if not (spans := spans_of(asked, len(body))):
            return Answer(416, {"Content-Range": f"bytes */{len(body)}"})
        size = "*" if self.ranges == "star" else len(body)
        if "," not in asked["range"]:
            [(start, stop)] = spans
            stop = min(stop, start + CHUNK + 999) if self.ranges == "short" else stop
            said = {"Content-Range": f"bytes {start}-{stop - 1}/{size}"}
            return Answer(206, headers | said, filtered(body[start:stop]))
        if self.ranges != "all":
            return Answer(200, headers, filtered(body))
        part = b"\r\n--cut\r\nContent-Range: bytes %d-%d/%d\r\n\r\n%s"
        parts = b"".join(part % (a, b - 1, size, body[a:b]) for a, b in spans)
        kind = {"Content-Type": "multipart/byteranges; boundary=cut"}
        return Answer(206, headers | kind, parts + b"\r\n--cut--\r\n")


class Server(Untidy):
    """Resources lie below /pub/. Its redirects lead to /ok/, /pub/moved/ and /no/."""

    def __init__(self):
        super().__init__()
        self.resources, self.log = {}, []  # by name; each exchange
        self.unwritten = set()  # names that would be found half written
        self._spoilt = set()  # and were, so that a cache on the way has kept them so
        self._places = {}  # what a redirect has led to: a request's headers, and a version

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        login = {}
        with contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")[:-2]
                asked = {k.lower(): v for k, _, v in (line.partition(": ") for line in lines)}
                asked[":method"], target, _ = first.split()
                asked[":query"] = target.partition("?")[2]
                if asked.get("authorization", "").startswith("Negotiate"):
                    login = {":login": asked["authorization"]}
                name = re.search(r"[^/?]*(?=\?|$)", target)[0]
                if not (resource := self.resources.get(name)):
                    writer.write(b"HTTP/1.1 404 X\r\nContent-Length: 0\r\n\r\n")
                    continue
                answer = self._decide(resource, target, asked | login)
                self.log.append((target, asked, f"version {resource.version}", *answer[:2]))
                if not await self._send(resource, answer, asked[":method"], writer):
                    break
        writer.close()

    def _decide(self, resource, target, asked):
        rng = resource.rng
        self._spoilt |= self.unwritten & {resource.name}
        if resource.name in self._spoilt:
            return Answer(200, FRESH, b"half")
        if resource.trouble == "busy" and rng.random() < 0.2:
            resource.failures += 1
            return Answer(503, {}, b"busy")
        if target in self._places:
            earlier, version = self._places[target]
            own = {k: v for k, v in asked.items() if k.startswith(("if-", "range", ":method"))}
            return resource.answer(earlier | own, version, rng.randrange(2))
        if target in resource.dead_links or (resource.link and "sig=" not in target):
            return Answer(403, {}, DEAD)
        resource.version += rng.random() < resource.changes
        if resource.redirect:
            answer = self._redirect(resource, asked)
        else:
            answer = resource.answer(asked, resource.version, rng.randrange(2))
        # A link that expires lasts as long as nothing takes time.
        if resource.link == "once" or (resource.link and len(answer.body) > CHUNK):
            resource.dead_links.add(target)
        return answer

    def _redirect(self, resource, asked):
        """Its target is the same for anybody who knows the URL."""
        status, headers = resource.hop
        if owner := resource.owner(asked, resource.version):
            status, headers = 302, resource.privacy
        folder = {"followed": "ok", "inside": "pub/moved", "outside": "no"}[resource.redirect]
        place = noise(6, f"{resource.version} {asked.get(resource.vary)} {owner}").hex()
        target = f"/{folder}/{place}/{resource.name}"
        who = {k: v for k, v in asked.items() if not k.startswith(("if-", "range"))}
        self._places[target] = who, resource.version
        return Answer(status, resource.varying(headers) | {"Location": self.url + target})

    def led_to(self, location):
        """The request's headers and the version that a redirect was made for."""
        return next(made for target, made in self._places.items() if location.endswith(target[4:]))

    async def _send(self, resource, answer, method, writer):
        """Whether the connection stays open."""
        (status, headers, body), rng = answer, resource.rng
        framing = None if status in (204, 304) else resource.framing
        headers = {"Date": date()} | headers
        headers |= {"Content-Length": len(body)} if framing == "length" else {}
        headers |= {"Transfer-Encoding": "chunked"} if framing == "chunked" else {}
        lines = [f"HTTP/1.1 {status} X", *(f"{k}: {v}" for k, v in headers.items()), "", ""]
        if resource.slow:
            await asyncio.sleep(rng.random() / 50)
        writer.write("\r\n".join(lines).encode())
        body, chunked = (b"", False) if method == "HEAD" else (body, framing == "chunked")
        if cut := body and resource.trouble == "cuts" and rng.random() < 0.3:
            body = body[: rng.randrange(len(body))]
        step = len(body) // 3 + 1
        for piece in (body[place : place + step] for place in range(0, len(body), step)):
            writer.write(b"%x\r\n%s\r\n" % (len(piece), piece) if chunked else piece)
            await writer.drain()
            await asyncio.sleep(resource.slow * rng.random() / 15)
        if cut:
            resource.failures += 1
            if framing == "close" or rng.random() < 0.5:  # or nobody could tell it from the end
                linger = socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                writer.get_extra_info("socket").setsockopt(*linger)
            return False
        writer.write(b"0\r\n\r\n" * chunked)
        if framing == "close":
            return False
        if resource.surplus:
            await asyncio.sleep(0.02 * (resource.surplus == "late"))
            head = b"HTTP/1.1 200 X\r\nCache-Control: max-age=600\r\nContent-Length: 14\r\n\r\n"
            writer.write(head + SECRET + b"nobody")
        return True
