"""The load reader tells right answers from wrong ones, given a server that lies."""

import asyncio
import contextlib

import pytest

from xorcast.errors import XorcastError
from xorcast_io.listen import Address
from xorcast_lab.harness.places import Endpoint, Place
from xorcast_lab.harness.reader import Outcome, Reader, faults, get_page, read_all

WHOLE = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\n"
PART = b"HTTP/1.1 206 Partial\r\nContent-Length: 2\r\n\r\n"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n4\r\ncdef\r\n"


@pytest.fixture
def library(tmp_path):
    (tmp_path / "a b").write_bytes(b"abcdef")
    return tmp_path


@contextlib.asynccontextmanager
async def answering(answer, keep_open=False):
    """Yields an endpoint, and a list of each connection's requests."""
    connections = []

    async def serve(incoming, outgoing):
        connections.append(requests := [])
        with contextlib.closing(outgoing), contextlib.suppress(EOFError, OSError):
            while keep_open or not requests:
                requests.append(await incoming.readuntil(b"\r\n\r\n"))
                outgoing.write(answer)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield Endpoint(Address(*server.sockets[0].getsockname()), Place()), connections


@pytest.mark.parametrize(
    ("answer", "part", "outcome"),
    [
        (WHOLE + b"abcdef", None, Outcome.EXACT),
        (WHOLE + b"abcdeF", None, Outcome.WRONG),
        (WHOLE + b"abc", None, Outcome.CUT),
        (WHOLE + b"aXc", None, Outcome.WRONG),
        (b"", None, Outcome.CUT),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nabc", None, Outcome.WRONG),
        (b"HTTP/1.1 200 OK\r\n\r\nabc", None, Outcome.WRONG),
        (b"HTTP/1.1 503 Later\r\n\r\n", None, Outcome.UNAVAILABLE),
        (b"HTTP/1.1 404 Missing\r\nContent-Length: 6\r\n\r\nabcdef", None, Outcome.WRONG),
        (b"nonsense\r\n\r\n", None, Outcome.WRONG),
        (PART + b"cd", range(2, 4), Outcome.EXACT),
        (PART + b"ab", range(2, 4), Outcome.WRONG),
    ],
)
async def test_each_answer_gets_its_verdict(answer, part, outcome, library):
    async with answering(answer) as (endpoint, connections):
        with contextlib.closing(Reader(endpoint)) as reader:
            fetch = await reader.fetch(library, "a b", part)
    assert fetch.outcome == outcome
    assert len(faults([fetch])) == (outcome != Outcome.EXACT)
    assert (b"Range: bytes=2-3\r\n" in connections[0][0]) == bool(part)


async def test_silence_is_a_hang(library):
    async with answering(WHOLE + b"abc", keep_open=True) as (endpoint, _):
        assert (await Reader(endpoint, patience=0.1).fetch(library, "a b")).outcome == Outcome.HUNG


async def test_a_reader_keeps_its_connection(library):
    async with answering(WHOLE + b"abcdef", keep_open=True) as (endpoint, connections):
        fetches = await read_all([endpoint] * 2, library, [["a b"] * 3] * 2)
    assert [fetch.size for fetch in fetches] == [6] * 6
    assert [len(requests) for requests in connections] == [3, 3]
    assert connections[0][0].startswith(b"GET /a%20b HTTP/1.1\r\n")


async def test_a_chunked_page_needs_its_end():
    async with answering(CHUNKED + b"0\r\n\r\n") as (endpoint, _):
        assert await get_page(endpoint, "") == b"abcdef"
    async with answering(CHUNKED) as (endpoint, _):
        with pytest.raises(XorcastError, match="cannot get /"):
            await get_page(endpoint, "")
