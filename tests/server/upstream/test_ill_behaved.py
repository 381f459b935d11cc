"""Generated servers behind an origin and two gateways, with readers that ask at the same time.

Each answer must be one that the model of the server could have given to that request, or that the
RFCs let a cache make of such a one. An error needs an excuse in what the server did.
"""

import asyncio
import contextlib
import itertools
import os
import random
import re
from typing import NamedTuple

import aiohttp
import pytest

from cluster import CHUNK, eventually
from ill_behaved import (
    CREDENTIALS,
    DEAD,
    HABITS,
    PUBLIC,
    SECRET,
    Resource,
    Server,
    failed_condition,
    range_counts,
    rewritten,
    spans_of,
)
from untidy import Proxy
from xorcast.wire import messages
from xorcast_io.channel import Channel
from xorcast_server.files.upstream import downloads
from xorcast_server.files.upstream.site import Prefix
from xorcast_server.files.upstream.spool import Spool

USERS = ("ann", "bob", "cy", "di", "ed", "flo")  # in turn at the two gateways
RESOURCES, SEGMENTS, ROUNDS = 10, 5, 30
PATIENCE = 20  # seconds, after which a reader counts as hung
SEEDS = int(os.environ.get("XORCAST_TEST_SEEDS", "16"))
CONDITIONS = [(name, "ETag") for name in ("if-none-match", "if-match", "if-range")]
CONDITIONS += [(name, "Last-Modified") for name in ("if-modified-since", "if-range")]


class Seen(NamedTuple):
    status: int
    headers: object
    body: bytes
    end: str  # "whole", "cut" or "left"

    def fits(self, body):
        return self.body == body if self.end == "whole" else body.startswith(self.body)


def parts_of(seen):
    """The start, stop, size and bytes of each part of a 206 that has begun (RFC 9110, 14.6)."""
    said = r"bytes (\d+)-(\d+)/(\d+|\*)"
    if single := re.fullmatch(said, seen.headers.get("Content-Range", "")):
        return [(int(single[1]), int(single[2]) + 1, single[3], seen.body)]
    boundary = seen.headers["Content-Type"].partition("boundary=")[2].encode()
    assert seen.end != "whole" or seen.body.rstrip().endswith(b"--%s--" % boundary)
    parts = []
    for part in (b"\r\n" + seen.body).split(b"\r\n--" + boundary)[1:]:
        head, begun, data = part.partition(b"\r\n\r\n")
        if begun:
            first, last, size = re.search(said, head.decode()).groups()
            length = None if seen.end == "whole" else int(last) + 1 - int(first)
            parts.append((int(first), int(last) + 1, size, data[:length]))
    return parts


def is_direct(seen, asked, answer):
    status, headers, body = answer
    named = headers.keys() & {"ETag", "Content-Range", "Set-Cookie"}
    same = all(seen.headers.get(name) == headers[name] for name in named)
    if asked[":method"] == "HEAD":
        length = seen.headers.get("Content-Length")
        same, body = same and (status == 304 or length in (None, str(len(body)))), b""
    return seen.status == status and same and seen.fits(body)


def is_made_of(seen, asked, whole, ranges):
    """Whether a cache that holds the whole could answer so, however the server treats ranges."""
    status, headers, body = whole
    failed = status < 300 and failed_condition(asked, headers)
    if failed == 412 or seen.status in (304, 412):
        return seen.status == failed
    if seen.status not in (206, 416):
        return is_direct(seen, asked, whole)  # anybody may ignore Range (RFC 9110, 14.2)
    if status != 200 or not range_counts(asked, headers):
        return False
    wanted = spans_of(asked, len(body))
    if seen.status == 416:
        return not wanted
    parts = parts_of(seen)
    right = all(
        size in ("*", str(len(body))) and seen._replace(body=data).fits(body[start:stop])
        for start, stop, size, data in parts
    )
    if ranges == "short" and len(wanted) == len(parts) == 1:  # it may stop anywhere (15.3.7)
        wanted = [(wanted[0][0], min(wanted[0][1], parts[0][1]))]
    complete = seen.end != "whole" or sorted(part[:2] for part in parts) == sorted(wanted)
    return right and complete and headers.get("ETag") in (None, seen.headers.get("ETag"))


class Trial(Proxy):
    def __init__(self, root, seed):
        super().__init__(root)
        self.seed, self.rng, self.server = seed, random.Random(seed), Server()
        self.small_spool, self.ignoring = self.rng.random() < 0.35, self.rng.random() < 0.5
        self.files = [Resource(self.rng, f"{chr(97 + n)}.bin") for n in range(RESOURCES)]
        habits = Resource(self.rng, "", audience="all", status=200, link=None).habits
        self.segments = [Resource(self.rng, f"seg{n}.ts", **habits) for n in range(SEGMENTS + 3)]
        self.plain = Resource(self.rng, "plain", **{key: one[0] for key, one in HABITS.items()})
        self.plain.size = 3 * CHUNK
        self.server.resources = {one.name: one for one in (*self.files, *self.segments, self.plain)}
        self.server.unwritten = {one.name for one in self.segments}
        self.faults, self.right, self.tokens = [], 0, set()
        self.overheard = {"frames": set(), "spool": set()}  # the marks that were ever in them
        self.told = [], []  # each gateway's messages

    async def another_server(self, tls=None):
        self.stack.push_async_callback(self.server.stop)
        return self.server

    async def begin(self, monkeypatch):
        await self.server.start()
        await self.start(
            2,
            settings={"transport": self.rng.choice(["ws", "udp"])},
            allow_redirect=(Prefix.parse(f"{self.server.url}/ok"),),
            ignore_param=("sig",) * self.ignoring,
            spool_size=16 * CHUNK if self.small_spool else 1 << 30,
            fresh_for=self.rng.choice([None, 600]),
        )

        def watch(owner, name, note):
            real = getattr(owner, name)
            monkeypatch.setattr(owner, name, lambda *given: (note(*given), real(*given))[1])

        (frames, spool), driver = self.overheard.values(), self.cluster.driver
        watch(driver.fanout, "publish", lambda frame: frames.update(marks_in(bytes(frame))))
        watch(Channel, "send_frame", lambda _, frame: frames.update(marks_in(bytes(frame))))
        watch(Spool, "put", lambda _, __, data: spool.update(marks_in(data)))
        for gateway, told in zip(self.gateways, self.told, strict=True):
            channel = driver.peers[gateway.gateway.status()["seat"]].channel
            watch(channel, "_enqueue", lambda one, told=told: told.append(messages.encode(one)))

    async def browse(self, user):
        """All go through the files in much the same order, so that they meet."""
        rng, known = random.Random(f"{self.seed} {user}"), {}
        for turn in range(ROUNDS):
            resource = self.files[(turn // 2 + rng.choice([0, 0, 0, 1, 5])) % RESOURCES]
            asked = self.request(rng, user, resource, known.get(resource, {}))
            patience = rng.randrange(2 * CHUNK) if rng.random() < 0.1 else None
            seen = await self.read(user, resource, asked, f"{user}-{turn:016}", patience)
            known[resource] = seen.headers

    async def view(self, user):
        """A segment is written just before its first viewer asks for it."""
        for number, segment in enumerate(self.segments[:SEGMENTS]):
            self.server.unwritten.discard(segment.name)
            await self.read(user, segment, {":method": "GET", "user-agent": user}, number)
            await asyncio.sleep(0.03)

    def request(self, rng, user, resource, known):
        asked = {":method": "HEAD" if rng.random() < 0.1 else "GET", "user-agent": user}
        a, b, c, d = sorted(rng.sample(range(resource.size + 40), 4))
        spans = ["0-", f"{a}-", f"{b}-{c}", f"{c}-{c + 99}", f"-{b}", f"{a}-{b},{c}-{d}"]
        spans += [f"{d}-{d + 9},{a}-{a}", f"{resource.size + 5000}-"]
        if rng.random() < 0.5:
            asked["range"] = f"bytes={rng.choice(spans)}"
        name, given = rng.choice(CONDITIONS)
        own = given in resource.whole(asked, 0, 0).headers  # and not one that a gateway made up
        if own and given in known and rng.random() < 0.4:
            asked[name] = known[given]
        if rng.random() < 0.1:
            asked["cache-control"] = rng.choice(["no-cache", "max-age=0", "no-store"])
        if resource.vary and rng.random() < 0.8:
            asked[resource.vary] = rng.choice(["de", "fr"])
        credential = resource.audience if rng.random() < 0.5 else None
        if credential == "login":
            asked["authorization"] = f"Negotiate {SECRET.decode()}{user}"
        elif credential in CREDENTIALS:
            asked[credential] = f"{CREDENTIALS[credential]}{SECRET.decode()}{user}"
        return asked

    async def read(self, user, resource, asked, link, patience=None):
        """`patience` is the bytes after which it hangs up."""
        query = f"sig={link}" * bool(resource.link)
        target = f"/{resource.name}?{query}".removesuffix("?")
        version, logged = resource.version, len(self.server.log)
        async with asyncio.timeout(PATIENCE):
            seen = await self.see(target, USERS.index(user) % 2, asked, patience)
        asked = asked | {":query": query, ":login": asked.get("authorization")}
        if fault := self.judge(resource, asked, seen, version):
            shown = seen.status, dict(seen.headers), len(seen.body), seen.body[:40], seen.end
            log = [line for line in self.server.log[logged:] if resource.name in line[0]]
            story = [f"{fault}: {resource}", f"version {version}", asked, shown, *log[:8]]
            self.faults.append("\n  ".join(map(str, story)))
        return seen

    async def see(self, target, gateway, asked, patience):
        headers = {name: value for name, value in asked.items() if name != ":method"}
        body, end = b"", "cut"
        async with self.open(target, gateway, asked[":method"], **headers) as response:
            with contextlib.suppress(aiohttp.ClientError):
                while patience is None or len(body) < patience:
                    if not (data := await response.content.readany()):
                        break
                    body += data
                end = "whole" if response.content.at_eof() else "left"
        return Seen(response.status, response.headers, body, end)

    def may_fail(self, resource):
        """The server has failed, or a chunk that the spool has dropped cannot be had again."""
        return resource.failures or (self.small_spool and (resource.version or resource.link))

    def judge(self, resource, asked, seen, version):
        """What is wrong, if anything. `version` was current when the reader asked."""
        left = seen.end == "left" and resource.status == 403  # it may be the true answer
        dead = resource.link and seen.status == 403 and seen.fits(DEAD) and not left
        refused = seen.status == resource.refusal
        # A known limit: the server sees no such condition, so that it sends what can be stored.
        unseen = resource.ranges == "refused" and asked.keys() & {
            "if-none-match",
            "if-modified-since",
        }
        if (refused and unseen) or ((dead or refused) and may_use_up(resource, asked)):
            return None
        if (failed := dead or seen.status in (502, 503, 504)) or seen.end == "cut":
            if not self.may_fail(resource):
                return "a dead link" if dead else "a failure"
            if failed:
                return None
        stale = resource.reusable and "cache-control" not in asked
        stale = stale or resource.failures or resource.validator == "lasting weak"
        versions = range(0 if stale else version, resource.version + 1)
        if resource.redirect in ("inside", "outside"):
            right = self.is_redirect(resource, asked, seen, versions)
        else:
            right = any(could_give(resource, asked, seen, one) for one in versions)
        if not right:
            return "a wrong answer"
        self.right += seen.end == "whole"
        if resource.audience == "tokens" and seen.status == 200 and len(seen.body) >= 700:
            if seen.body in self.tokens:
                return "a token that another has"
            self.tokens.add(seen.body)
        return None

    def is_redirect(self, resource, asked, seen, versions):
        location = seen.headers.get("Location", "")
        start = "./moved/" if resource.redirect == "inside" else f"{self.server.url}/no/"
        if not (300 < seen.status < 309 and location.startswith(start)):
            return False
        whose, version = self.server.led_to(location)
        made = [(resource.owner(one, version), one.get(resource.vary)) for one in (whose, asked)]
        return version in versions and made[0] == made[1]

    def marks_on_disk(self):
        """By folder: the origin's state with its spool and index, and each gateway's cache."""
        found = {"state": set(), "g0": set(), "g1": set()}
        for folder, marks in found.items():
            for path in (self.cluster.root / folder).rglob("*"):
                with contextlib.suppress(FileNotFoundError, IsADirectoryError):
                    marks |= marks_in(path.read_bytes())
        return found


def marks_in(data):
    return {mark for mark in (PUBLIC, SECRET) if mark in data}


def could_give(resource, asked, seen, version):
    for mirror in range(2):
        whole = resource.whole(asked, version, mirror)
        if resource.ranges == "rewritten":
            whole = whole._replace(body=rewritten(whole.body))
        direct = resource.answer(asked, version, mirror)
        if is_direct(seen, asked, direct) or is_made_of(seen, asked, whole, resource.ranges):
            return True
    return False


def may_use_up(resource, asked):
    """A known limit. One range is asked for in whole chunks, and again if that was of no use."""
    if not (resource.link and "," not in asked.get("range", ",")):
        return False
    unsure = resource.framing != "length" and resource.validator not in ("strong", "mirrors")
    endless = resource.ranges == "star" and "=-" in asked["range"]
    return resource.ranges == "exact" or endless or (unsure and resource.ranges != "ignored")


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.smoke) for seed in range(4, SEEDS))]
)
async def test_each_reader_gets_what_the_server_could_have_given_it(tmp_path, seed, monkeypatch):
    trial = Trial(tmp_path, seed)
    async with trial.stack:
        await trial.begin(monkeypatch)
        await asyncio.gather(*map(trial.browse, USERS), *map(trial.view, USERS[:2]))
        for user in USERS[:2]:  # so that there is something public to find
            await trial.read(user, trial.plain, {":method": "GET"}, "")
        if trial.faults:
            pytest.fail("\n".join(trial.faults), pytrace=False)
        monkeypatch.setattr(downloads, "IDLE_TIME", 0)  # as if the minute had passed
        for download in itertools.chain(*trial.cluster.driver.catalog._downloads._running.values()):
            download.announce()
        await eventually(lambda: not (trial.connections or trial.cluster.driver.relays))
        await eventually(lambda: all(trial.marks_on_disk().values()))
        running = trial.marks_on_disk()
    assert trial.right > len(USERS) * ROUNDS // 2
    # That the public mark is found shows that the search works.
    for marks in (running, trial.marks_on_disk(), trial.overheard):
        assert marks == {place: {PUBLIC} for place in marks}
    for gateway, told in enumerate(trial.told):
        for stranger in (*USERS[1 - gateway :: 2], "nobody"):
            assert not any(SECRET + stranger.encode() in message for message in told), stranger
