"""A changed body has its own length, tag and ranges, however the original came."""

import asyncio
import gzip

import pytest

from cluster import CHUNK
from untidy import Proxy, date
from xorcast_client.gateway import transforms
from xorcast_client.gateway.replies import Replies
from xorcast_client.gateway.transforms import Rewriter, Transforms

OLD, NEW = b"far " * (CHUNK // 2), b"nearby " * (CHUNK // 2)
NEARER = Rewriter("", lambda body: body.replace(b"far", b"nearby"), ("Host",))
FRESH = {"Cache-Control": "max-age=600"}


@pytest.fixture
async def proxy(tmp_path, monkeypatch):
    monkeypatch.setattr(Replies, "_rewriter", lambda *_: NEARER)
    proxy = Proxy(tmp_path)
    async with proxy.stack:
        yield await proxy.start()


async def test_a_changed_body_is_a_representation_of_its_own(proxy):
    old = {"ETag": '"old"', "Last-Modified": date(-100), "Repr-Digest": "sha-256=:AA==:"}
    proxy.put("/shared", OLD, FRESH | old)
    proxy.put("/chunked", OLD, FRESH | old, framing="chunked")
    proxy.put("/private", OLD, old | {"Cache-Control": "private"})
    proxy.put("/packed", gzip.compress(OLD), FRESH | old | {"Content-Encoding": "gzip"})
    for path in ("/shared", "/chunked", "/private", "/packed"):
        part = await proxy.get(path, Range="bytes=7-12")
        assert (part.status, part.body) == (206, b"nearby")
        assert part.headers["Content-Range"] == f"bytes 7-12/{len(NEW)}"
        got = await proxy.get(path, Range="bytes=0-")
        assert (got.body, got.headers["Content-Length"]) == (NEW, str(len(NEW)))
        assert not {"Content-Encoding", "Repr-Digest"} & got.headers.keys()
        tag = got.headers["ETag"]
        assert tag == part.headers["ETag"] != '"old"'
        held = await proxy.get(path, If_None_Match=tag)
        assert (held.status, held.headers["ETag"], held.headers["Vary"]) == (304, tag, "Host")
        assert (await proxy.get(path, If_Match=tag)).body == NEW
        assert (await proxy.get(path, Range="bytes=-3", If_Range=tag)).body == b"by "
        assert (await proxy.get(path, Range="bytes=-3", If_Range='"old"')).body == NEW
        head = (await proxy.get(path, method="HEAD")).headers
        known = (None, None) if path == "/private" else (str(len(NEW)), tag)
        assert (head.get("Content-Length"), head.get("ETag")) == known
    assert (await proxy.get("/shared", If_None_Match='"old"')).body == NEW
    assert b"\r\n\r\near\r\n--" in (await proxy.get("/shared", Range="bytes=1-3,9-9")).body


async def test_other_bodies_go_out_as_they_came(proxy, monkeypatch):
    monkeypatch.setattr(transforms, "MAX_SIZE", len(OLD))
    packed = FRESH | {"Content-Encoding": "gzip"}
    pages = [
        proxy.put("/0", b"nothing to change", FRESH),
        proxy.put("/1", OLD, {"Cache-Control": "max-age=600, no-transform"}),
        proxy.put("/2", OLD + b".", FRESH),
        proxy.put("/3", OLD * 3, {"Cache-Control": "private"}, framing="chunked"),
        proxy.put("/4", gzip.compress(OLD + b"."), packed),
        proxy.put("/5", gzip.compress(OLD)[:-1], packed),
        proxy.put("/6", OLD, FRESH | {"Content-Encoding": "br"}),
    ]
    for number, page in 2 * list(enumerate(pages)):
        got = await proxy.get(f"/{number}")
        assert (got.body, got.headers["ETag"]) == (page.body, f'"{hash(page.body):x}"')
        assert got.headers.get("Content-Encoding") == page.headers.get("Content-Encoding")


async def test_one_address_leaves_room_for_the_large_bodies_of_another():
    stage, inside, done = Transforms(), [], asyncio.Event()

    async def hold(address):
        async with stage.room(address, f"/{address}/"):
            inside.append(address)
            await done.wait()

    tasks = [asyncio.create_task(hold(address)) for address in "aaaaaaabbbbc"]
    await asyncio.sleep(0)
    assert "".join(inside) == "aaabbb"
    done.set()
    await asyncio.gather(*tasks)
    assert inside[6] == "c"
