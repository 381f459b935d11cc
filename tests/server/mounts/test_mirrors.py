import asyncio
import contextlib

import aiohttp
import pytest

from cluster import CHUNK, eventually
from untidy import Page, date, noise
from xorcast.errors import UpstreamError
from xorcast_server.files.upstream import mirrors
from xorcast_server.files.upstream.mirrors import Health, first_good
from xorcast_server.files.upstream.options import Mirror
from xorcast_server.files.upstream.site import Prefix

A, B = noise(4 * CHUNK, "a"), noise(4 * CHUNK, "b")
DATE = date(-600)


def test_a_mirror_that_fails_rests_ever_longer_and_is_tried_by_one_request():
    health = Health(3)
    assert (health.line(0), health.line(0, near=2)) == ([0, 1, 2], [2, 0, 1])
    health.failed(0, 100)
    health.failed(0, 100)
    assert health.line(109, near=0) == [1, 2, 0]
    assert (health.line(110), health.line(110)) == ([0, 1, 2], [1, 2, 0])
    health.failed(0, 111)
    assert (health.line(130)[0], health.line(131)[0]) == (1, 0)
    health.worked(0)
    assert health.line(131) == [0, 1, 2]


class Answer:
    def __init__(self, status):
        self.status, self.closed = status, False

    def close(self):
        self.closed = True


@pytest.mark.parametrize(
    ("ways", "taken", "up"),
    [
        ((404, 200), 0, [True, True]),
        (("dead", 503, 200, 200), 2, [False, False, True, True]),
        (("silent", 429, 200), 2, [False, False, True]),
        (("dead", 503, 500), 1, [False] * 3),
    ],
)
async def test_the_first_good_answer_is_taken_and_the_others_closed(ways, taken, up, monkeypatch):
    monkeypatch.setattr(mirrors, "SILENT_TIME", 0.01)
    health, given = Health(len(ways)), {}

    async def ask(mirror):
        if ways[mirror] == "silent":
            await asyncio.Event().wait()
        if ways[mirror] == "dead":
            raise UpstreamError("dead")
        return given.setdefault(mirror, Answer(ways[mirror]))

    assert await first_good(range(len(ways)), ask, health) is given[taken]
    await asyncio.sleep(0)
    assert [mirror for mirror, answer in given.items() if not answer.closed] == [taken]
    assert [health.is_up(mirror) for mirror in range(len(ways))] == up


@pytest.mark.smoke
@pytest.mark.parametrize("fault", ["dead", "silent", "failing"])
async def test_a_mirror_is_passed_over_and_tried_again_later(fleet, fault, monkeypatch):
    monkeypatch.setattr(mirrors, "SILENT_TIME", 0.3 if fault == "silent" else 3600)
    bad = Page(raw=b"", pause=(0, asyncio.Event())) if fault == "silent" else Page(status=503)
    pages = {f"/{number}": Page(A) for number in range(4)}
    first, second = await fleet.server(dict.fromkeys(pages, bad)), await fleet.server(pages)
    if fault == "dead":
        await first.stop()
    monkeypatch.setattr(mirrors, "FIRST_REST", 3600)
    await fleet.start("north", folder=fleet.web(first, second, upstream_timeout=3600))
    assert await fleet.get("north", "/0") == await fleet.get("north", "/1") == A
    assert (fleet.mounts["/"]["requests"], fleet.mounts["/"]["passed_over"]) == (
        3,
        [f"{first.url}/"],
    )
    await first.stop()
    first = await fleet.server(pages, first.port)
    monkeypatch.setattr(mirrors, "SILENT_TIME", 3600)
    fleet.cluster.driver.catalog._requester.health._until[0] = 0  # its rest is over
    assert await fleet.get("north", "/2") == await fleet.get("north", "/0") == A
    assert [request.target for request in first.requests] == ["/2"]
    assert "if-none-match" in second.requests[-1].headers and not fleet.mounts["/"]["passed_over"]


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("data", "validators", "joined"),
    [
        (A, {}, True),
        (A[: 2 * CHUNK] + B[2 * CHUNK :], {"ETag": '"2"'}, False),
        (A[: 2 * CHUNK] + B[2 * CHUNK :], {"Last-Modified": date(-60)}, False),
        (A + b"x", {}, False),
    ],
)
async def test_a_download_goes_on_only_at_a_mirror_with_the_same_validators(
    fleet, data, validators, joined
):
    headers = {"ETag": '"1"', "Last-Modified": DATE, "Cache-Control": "max-age=600"}
    cut = Page(A, headers, cut=2 * CHUNK + 9, pause=(2 * CHUNK, begun := asyncio.Event()))
    first = await fleet.server({"/f": cut})
    second = await fleet.server({"/f": Page(data, headers | validators)})
    await fleet.start("north", folder=fleet.web(first, second))
    body = None
    async with fleet.http.get(fleet.sites["north"].url + "/f") as response:
        begun.set()
        with contextlib.suppress(aiohttp.ClientPayloadError):
            body = await response.read()
    assert body == (A if joined else None)
    assert await fleet.get("north", "/f") == data
    assert len(first.requests) == 1


@pytest.mark.smoke
async def test_a_body_that_stalls_goes_on_at_the_next_mirror(fleet):
    first = await fleet.server({"/f": Page(A, pause=(2 * CHUNK + 9, asyncio.Event()))})
    second = await fleet.server({"/f": Page(A)})
    await fleet.start("north", folder=fleet.web(first, second, upstream_timeout=2))
    assert await fleet.get("north", "/f") == A
    assert (len(first.requests), second.sent) == (1, 2 * CHUNK)


@pytest.mark.smoke
async def test_credentials_and_validators_go_only_where_they_belong(fleet):
    first = await fleet.server({"/f": Page(A, {"ETag": '"1"'})})
    second = await fleet.server({"/f": Page(status=503)})
    third = await fleet.server({"/f": Page(B, {"ETag": '"1"'})})
    others = Mirror(Prefix.parse(second.url)), Mirror(Prefix.parse(third.url), "Bearer 3")
    await fleet.start("north", folder=fleet.web(first, mirrors=others, upstream_auth="Bearer 1"))
    assert await fleet.get("north", "/f") == A
    first.pages["/f"] = Page(status=503)
    assert await fleet.get("north", "/f") == B
    third.pages["/f"] = Page(status=503)
    theirs = {"Authorization": "Bearer R", "Cookie": "c=1", "X-Key": "k"}
    async with fleet.http.get(fleet.sites["north"].url + "/f", headers=theirs) as response:
        assert response.status == 503

    def seen(server):
        names = ("authorization", "cookie", "x-key")
        return {one.headers.get(name) for one in server.requests for name in names} - {None}

    assert seen(first) == {"Bearer 1", "Bearer R", "c=1", "k"}
    assert (seen(second), seen(third)) == (set(), {"Bearer 3"})


@pytest.mark.smoke
async def test_a_file_has_one_name_whichever_mirror_a_reader_names(fleet):
    pages = {"/f": Page(A, {"Cache-Control": "max-age=600"})}
    first, second = await fleet.server(pages), await fleet.server(pages)
    await fleet.start("north", folder=None, mounts={"/m/": fleet.web(first, second)})
    assert await fleet.get("north", "/m/f") == A
    for server in (first, second):
        async with fleet.http.get(f"{server.url}/f", proxy=fleet.sites["north"].url) as response:
            assert await response.read() == A
    await eventually(lambda: fleet.cluster.origin.counts.payload == len(A))
    assert (len(first.requests), second.requests) == (1, [])
