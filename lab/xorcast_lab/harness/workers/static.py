"""aiohttp's own server of static files, as a peer: `static.py FOLDER HOST PORT`."""

import sys

import uvloop
from aiohttp import web


async def _health(request: web.Request) -> web.Response:
    return web.Response()


if __name__ == "__main__":
    folder, host, port = sys.argv[1:]
    app = web.Application()
    app.router.add_get("/-/health", _health)
    app.router.add_static("/", folder)
    loop = uvloop.new_event_loop()
    web.run_app(app, host=host, port=int(port), access_log=None, print=None, loop=loop)
