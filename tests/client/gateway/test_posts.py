"""POSTs that a mount lets through."""

import asyncio
import gzip

import pytest

from cluster import eventually
from flagged import Flagged
from untidy import noise
from xorcast.errors import ForbiddenError, UnavailableError
from xorcast.limits import MAX_POST_SIZE, MAX_POSTS
from xorcast.wire.hosts import AT
from xorcast.wire.messages import Cancel, Post, Reason, Refused
from xorcast_client.gateway import posts
from xorcast_client.link.posts import Posts
from xorcast_client.link.relays import Relays

FLAGS = "SERVER/pub --allow-post /-/audit/* --allow-redirect SERVER/to --allow-host PLACE"
FRESH = {"Cache-Control": "public, max-age=600"}


@pytest.fixture
async def site(tmp_path):
    site = Flagged(tmp_path)
    async with site.stack:
        yield await site.start(flags=FLAGS)


def post(site, target="/-/audit/a", *lines, body=b"question"):
    return site.ask(target, *lines, method="POST", body=body)


async def test_a_post_passes_as_it_is_and_nothing_of_it_is_stored(site):
    page, packed = site.put("/-/audit/a", noise(200_000), FRESH), gzip.compress(b"{}" * 999)
    largest, coded = noise(MAX_POST_SIZE), "Content-Encoding: gzip"
    chunks = b"1\r\n%s\r\n%x\r\n%s\r\n0\r\n\r\n" % (packed[:1], len(packed) - 1, packed[1:])
    for target, lines, written, body in [
        ("/-/audit/a?x", [coded], packed, packed),
        (f"{site.server.url}/pub/-/audit/a", [coded], b"no gzip at all", b"no gzip at all"),
        ("/-/audit/a", [coded, "Transfer-Encoding: chunked"], chunks, packed),
        ("/-/audit/a", [], largest, largest),
        ("/-/audit/a", [], b"", b""),
    ]:
        got = await post(site, target, *lines, body=written)
        assert (got[::2], got.headers["Cache-Status"]) == ((200, page.body), "xorcast; fwd=bypass")
        sent = site.server.requests.pop().headers
        assert (sent[":method"], sent[":body"]) == ("POST", body)
        assert sent.get("content-encoding") == ("gzip" if lines else None)
        assert "content-type" not in sent
    assert (site.status["spool_bytes"], site.files().store.size) == (0, 0)
    page.body = b"for GET"
    assert (await site.ask(f"{site.server.url}/pub/-/audit/a")).body == page.body
    page.body = b"for POST"
    assert (await post(site)).body == page.body
    await eventually(
        lambda: not (site.files().connection.relays.begun or site.cluster.driver.relays)
    )


async def test_other_posts_are_refused_by_the_gateway_and_again_by_the_origin(site):
    names = ["/a", "/-/status", "/-/audit", f"{AT}{site.server.url[7:]}/-/audit/a"]
    for name in [*names, "/-/audit/../../a"]:
        got = await post(site, name)
        assert (got.status, got.headers["Allow"], b"--allow-post" in got.body) == (
            405,
            "GET, HEAD",
            1,
        )
    assert (await site.ask("/-/audit/a", method="PUT")).status == 405
    assert (await post(site, "/-/audit/%2e%2e/%2e%2e/a")).status == 404
    for name in [*names, "-/audit/a"]:
        with pytest.raises(ForbiddenError, match="--allow-post"):
            async with site.files().connection.posts.post("/", name, (), b""):
                pass
    assert not site.server.requests


async def test_a_body_that_is_too_large_or_too_slow_is_not_sent(site, monkeypatch):
    over, chunked = MAX_POST_SIZE + 1, "Transfer-Encoding: chunked"
    got = await post(
        site, "/-/audit/a", chunked, body=b"%x\r\n%s\r\n0\r\n\r\n" % (over, bytes(over))
    )
    assert (got.status, b"524288 bytes" in got.body) == (413, True)
    assert (await post(site, "/-/audit/a", body=bytes(over))).status == 413
    assert (await post(site, "/-/audit/a", chunked, body=b"x\r\n")).status == 400
    monkeypatch.setattr(posts, "UPLOAD_TIME", 0.01)
    async with site.http.post(f"{site.gateways[0].url}/-/audit/a", data=_never_ending()) as late:
        assert late.status == 408
    assert not site.server.requests


async def test_a_gateway_that_sends_too_large_a_body_is_sent_away(site):
    with pytest.raises(UnavailableError, match="lost the origin"):
        async with site.files().connection.posts.post(
            "/", "/-/audit/a", (), bytes(MAX_POST_SIZE + 1)
        ):
            pass
    assert not site.server.requests


async def _never_ending():
    yield b"begun"
    await asyncio.Event().wait()


async def test_a_post_follows_no_redirect(site):
    site.put("/-/audit/a", b"", {"Location": f"{site.server.url}/to/b"}, 307)
    assert (await post(site)).status == 307
    assert len(site.server.requests) == 1


async def test_a_post_is_not_sent_again_after_the_link_has_failed(site):
    site.put("/-/audit/a", raw=b"", pause=(0, asyncio.Event()))
    asking, link = asyncio.create_task(post(site)), site.files().connection
    await eventually(lambda: site.server.requests)
    first = link.posts
    await link._channel.close()
    got = await asking
    assert (got.status, b"may or may not" in got.body) == (503, True)
    await eventually(lambda: link.posts not in (None, first))
    site.put("/f", b"later")
    assert (await site.ask("/f")).body == b"later"
    assert [one.headers[":method"] for one in site.server.requests] == ["POST", "GET"]
    await site.cluster.stop()
    await eventually(lambda: not link.connected)
    got = await post(site)
    assert (got.status, b"was not sent" in got.body) == (503, True)


async def test_a_post_goes_to_one_mirror_only(site):
    other = await site.another_server()
    await site.configure(flags=f"{FLAGS} --mount /={other.url}")
    await eventually(lambda: site.files().connection.posts and site.files().map.mounts[0].urls[1:])
    site.put("/-/audit/a", b"busy", status=503)
    assert ((await post(site))[::2], other.requests) == ((503, b"busy"), [])
    await post(site, "/-/audit/a", "Content-Encoding: gzip")
    assert [one.headers["content-encoding"] for one in other.requests] == ["gzip"]


async def test_a_stalled_mount_leaves_places_for_the_posts_of_another():
    sent = []
    link = Posts(sent.append, iter(range(1, 99)), Relays(sent.append, None, None))

    async def ask(mount):
        async with link.post(mount, mount, (), b""):
            pass

    mounts = [*["/slow/"] * MAX_POSTS, *["/b/"] * (MAX_POSTS // 2), "/c/"]
    tasks = [asyncio.create_task(ask(mount)) for mount in mounts]
    await asyncio.sleep(0)
    assert [one.name for one in sent] == mounts[MAX_POSTS // 2 : -1]
    tasks[0].cancel()
    await eventually(lambda: len(sent) == MAX_POSTS + 2)
    assert sent[-2:] == [Cancel(1), Post(len(mounts), "/c/", (), b"")]
    assert not link.take(Refused(1, Reason.UPSTREAM, ""))
    link.close()
    errors = await asyncio.gather(*tasks[1:], return_exceptions=True)
    assert ({*map(type, errors)}, len(sent)) == ({UnavailableError}, MAX_POSTS + 2)
