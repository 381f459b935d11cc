"""Real nginx in a testbed: an origin, and a `proxy_cache` on each client."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.harness.daemons import Daemon, start_all
from xorcast_lab.harness.places import LOOPBACK, Endpoint, Place, enter, reserve
from xorcast_lab.harness.processes import Children, find_program
from xorcast_lab.harness.reader import Reader, get_page
from xorcast_lab.harness.scratch import folder_size, scratch_folder
from xorcast_lab.harness.testbed import Host, Testbed

WARM_ROOT = "/-/warm/"  # fills the same cache from the library itself, without using the link
ALLOWANCE = 1.01  # of max_size over the cache size, since nginx counts its headers and whole blocks
SLICE_SIZE = 1 << 20  # an MP4 file is cached in ranges of this size
_TICK = 0.1
_TRIM_TIME = 30.0

# In its namespace nginx is root, or mapped to it, and only root may enter our folders.
_COMMON = """
daemon off; user root; worker_processes 1; pid pid; error_log stderr;
events {{}}
http {{
    access_log off; sendfile on; tcp_nopush on; server_tokens off;
    keepalive_requests 1000000; keepalive_timeout 1h;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    default_type application/octet-stream;
    {extra}
    server {{
        listen {address};
        location = /-/health {{ return 200; }}
        {locations}
    }}
}}
"""
_FILES = 'location / {{ root "{library}"; }}'
_LOG_FORMAT = "log_format sent '$status $body_bytes_sent $request_uri';"
_LOGGED_FILES = """location / {{
    root "{library}"; access_log sent.log sent; types {{ text/html html; }}
}}"""
# A cache manager with nothing to do sleeps for 10 s, while its cache grows past max_size. It
# serves all caches at each waking, so a second one that always has an entry to evict keeps it up.
_CACHES = """
    proxy_cache_path cache keys_zone=files:1m max_size={size} inactive=1d
        manager_files=10000 manager_threshold=10s;
    proxy_cache_path ticks keys_zone=ticks:4m max_size=1 manager_files=1 manager_sleep={tick}ms;
    proxy_cache_key $uri; proxy_cache_valid 200 206 1d;
    proxy_http_version 1.1; proxy_set_header Connection "";
    proxy_buffers 16 64k; proxy_read_timeout 10m;
    upstream origin {{
        server {origin}; keepalive 4; keepalive_requests 1000000; keepalive_timeout 1h;
    }}
    upstream nearby {{ server {nearby}; keepalive 4; }}
    server {{ listen {nearby}; location /-/tick/ {{ return 200; }} {files} }}
"""
# Each slice is a subrequest that is routed afresh, so warming cannot rewrite these names.
_SLICED = f"""
            slice {SLICE_SIZE}; proxy_cache files; proxy_cache_key $file$slice_range;
            proxy_set_header Range $slice_range; proxy_set_header Connection "";
"""
_PROXY = f"""
        location ~ ^{WARM_ROOT}(?<file>.*[.]mp4)$ {{ {_SLICED} proxy_pass http://nearby/$file; }}
        location ~ ^/(?<file>.*[.]mp4)$ {{ {_SLICED} proxy_pass http://origin; }}
        location = /-/origin {{ proxy_pass http://origin/-/health; }}
        location / {{ proxy_cache files; proxy_pass http://origin; }}
        location {WARM_ROOT} {{
            rewrite ^{WARM_ROOT}(.*) /$1 break; proxy_cache files; proxy_pass http://nearby;
        }}
        location /-/tick/ {{ proxy_cache ticks; proxy_cache_min_uses 2; proxy_pass http://nearby; }}
"""


def find_nginx() -> str:
    return find_program("nginx", "nginx-light")


def _daemon(
    name: str, endpoint: Endpoint, home: Path, children: Children, locations: str, extra: str = ""
) -> Daemon:
    home.mkdir()
    (home / "conf").write_text(
        _COMMON.format(address=endpoint.address, extra=extra, locations=locations)
    )
    command = [find_nginx(), "-p", str(home), "-c", "conf", "-e", "stderr"]
    return Daemon(name, command, endpoint, home, children)


@dataclass(frozen=True)
class WebServer:
    """nginx as the upstream of a xorcast origin."""

    url: str
    log: Path

    def responses(self) -> list[tuple[int, int, str]]:
        """The status, the body's size and the target of each, by nginx's own log."""
        lines = map(str.split, self.log.read_text().splitlines())
        return [(int(status), int(size), target) for status, size, target in lines]

    def sent(self) -> int:
        return sum(size for _, size, _ in self.responses())


@contextlib.asynccontextmanager
async def serve_files(library: Path, host: Host | None = None) -> AsyncIterator[WebServer]:
    """On the loopback of that host, or of this machine. It says nothing about freshness."""
    async with contextlib.AsyncExitStack() as stack:
        home = await stack.enter_async_context(scratch_folder()) / "nginx"
        children = await stack.enter_async_context(Children())
        endpoint = await reserve(await enter(host, stack) if host else Place(), LOOPBACK, stack)
        locations = _LOGGED_FILES.format(library=library.resolve())
        await start_all([_daemon("nginx", endpoint, home, children, locations, _LOG_FORMAT)])
        yield WebServer(f"http://{endpoint.address}/", home / "sent.log")


@dataclass(frozen=True)
class Nginx:
    origin: Daemon
    proxies: Sequence[Daemon]
    max_size: int

    @property
    def endpoints(self) -> list[Endpoint]:
        return [proxy.endpoint for proxy in self.proxies]

    @property
    def caches(self) -> list[Path]:
        return [proxy.folder / "cache" for proxy in self.proxies]

    async def connect(self) -> None:
        """Open each proxy's connection to the origin, so that no reader waits for that."""
        await asyncio.gather(*(get_page(endpoint, "-/origin") for endpoint in self.endpoints))

    async def trimmed(self) -> None:
        """Until every cache manager has woken from its first sleep, and every cache fits."""
        deadline = runtime.now() + _TRIM_TIME
        while (size := max(map(folder_size, self.caches))) > self.max_size:
            if runtime.now() > deadline:
                raise XorcastError(f"nginx holds {size} bytes, with max_size={self.max_size}")
            await asyncio.sleep(_TICK)


@contextlib.asynccontextmanager
async def deploy_nginx(
    library: Path, testbed: Testbed, proxies: int = 0, cache_size: int = 0
) -> AsyncIterator[Nginx]:
    max_size, files = int(cache_size * ALLOWANCE), _FILES.format(library=library.resolve())
    async with contextlib.AsyncExitStack() as stack:
        folder = await stack.enter_async_context(scratch_folder())
        children = await stack.enter_async_context(Children())

        async def make(host: Host, origin: Daemon | None) -> Daemon:
            place, home, extra = await enter(host, stack), folder / str(host.pid), ""
            endpoint = await reserve(place, LOOPBACK if origin else host.address, stack)
            if origin:
                extra = _CACHES.format(
                    size=max_size,
                    tick=round(1000 * _TICK),
                    origin=origin.endpoint.address,
                    nearby=(await reserve(place, LOOPBACK, stack)).address,
                    files=files,
                )
            locations = _PROXY if origin else files
            return _daemon(f"nginx in {host.name}", endpoint, home, children, locations, extra)

        origin = await make(testbed.origin, None)
        caching = [await make(host, origin) for host in testbed.clients[:proxies]]
        await start_all([origin, *caching])
        tickers = [asyncio.create_task(_tick(proxy.endpoint)) for proxy in caching]
        stack.push_async_callback(runtime.cancel, *tickers)
        yield Nginx(origin, caching, max_size)


async def _tick(endpoint: Endpoint) -> None:
    """Add entries as fast as the manager evicts them. Its first sleep builds up a reserve."""
    began = runtime.now()
    with contextlib.closing(Reader(endpoint)) as reader:
        for number in itertools.count():
            await asyncio.sleep(max(0, began + number * _TICK - runtime.now()))
            await reader.page(f"-/tick/{number}")
