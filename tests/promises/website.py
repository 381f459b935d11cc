"""A web server with one response of each kind, and what a release stored in front of it.

    PYTHONPATH=tests python -m promises.website RELEASE

makes `stored/web-RELEASE`: the release's state, spool and cache, once it has read `SHARED`.
"""

import asyncio
import contextlib
import errno
import sys
import tempfile
import threading
from pathlib import Path

from commands import until
from promises.programs import extract_release
from untidy import Page, Untidy, noise

CHUNK = 6000
PORT = 18479  # a spool belongs to one URL
FLAGS = ["--transport=ws", "--share=1/2", f"--chunk-size={CHUNK}"]
_PLAYLIST = b"#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\nranged\n#EXT-X-ENDLIST\n"


def _page(tag, body, headers=(), **manner):
    lasting = {"ETag": f'"{tag}"', "Cache-Control": f"max-age={1 << 31}"}
    return Page(body, lasting | dict(headers), **manner)


_VARIANTS = {kind: _page(kind, kind.encode(), {"Vary": "Accept"}) for kind in ("a/b", "c/d")}
PAGES = {
    "ranged": _page("ranged", noise(CHUNK + 500, 1)),
    "g%2B%2B?v=1": _page("query", b"a query"),
    "no-length": _page("no-length", noise(CHUNK + 100, 2), ranges=False, framing="chunked"),
    "list.m3u8": _page("list", _PLAYLIST, {"Content-Type": "application/vnd.apple.mpegurl"}),
    "moved": _page("", b"", {"Location": "/far/moved", "ETag": None}, status=301),
    "found": _page("", b"", {"Location": "/far/found", "ETag": None}, status=302),
    "varies": Page(choose=lambda request: _VARIANTS[request.headers["accept"]]),
    "private": _page("private", noise(2 * CHUNK, 3), {"Cache-Control": "private"}),
}
_FAR = {name: _page(name, f"behind {name}".encode()) for name in ("moved", "found")}
# From a name and an Accept header to the body.
SHARED = {
    (name, kind): (_VARIANTS.get(kind) or _FAR.get(name) or page).body
    for name, page in PAGES.items()
    for kind in (_VARIANTS if name == "varies" else ["*/*"])
    if name != "private"
}


def read_shared(gateway):
    return {(name, kind): gateway.get(name, {"Accept": kind}) for name, kind in SHARED}


@contextlib.contextmanager
def website(port=0):
    """Yields the server, which runs in a thread."""
    loop = asyncio.new_event_loop()

    def start():
        try:
            return loop.run_until_complete(Untidy().start(port=port))
        except OSError as error:
            assert error.errno == errno.EADDRINUSE  # by another run of the tests

    server = until(start)
    for folder, pages in {"pub": PAGES, "far": _FAR}.items():
        server.pages |= {f"/{folder}/{name}": page for name, page in pages.items()}
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        yield server
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(server.stop())
        loop.close()


@contextlib.contextmanager
def in_front(server, serving, reading, folder, *flags):
    """Yields the origin of one program and the gateway of another."""
    flags = [*FLAGS, f"--allow-redirect={server.url}/far/", *flags]
    with (
        serving.origin(f"{server.url}/pub/", folder / "state", *flags) as origin,
        reading.gateway(origin.url, folder / "cache", "--no-look-ahead", "--name=one") as gateway,
    ):
        yield origin, gateway


def record(release):
    (sample := Path(__file__).parent / "stored" / f"web-{release}").mkdir()
    with tempfile.TemporaryDirectory() as source, website(PORT) as server:
        program = extract_release(release, Path(source))
        with in_front(server, program, program, sample) as (_, gateway):
            assert read_shared(gateway) == read_shared(gateway) == SHARED
    for log in sample.glob("*.log"):
        log.unlink()


if __name__ == "__main__":
    record(sys.argv[1])
