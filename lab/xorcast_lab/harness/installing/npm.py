"""npm, with many small packages and its audit, which is a POST.

A package's document lists every version, in full or abbreviated by `Accept`, with absolute links
to the tarballs. The CDN gzips it on the way, gives it an age beyond its lifetime, and sets a
cookie on every response.
"""

import base64
import gzip
import hashlib
import json
from pathlib import Path
from typing import Any

from aiohttp import web

from xorcast_lab.harness.installing.contents import Maker, Spread, needs, tar
from xorcast_lab.harness.installing.install import Install, Job
from xorcast_lab.harness.installing.internet import Internet
from xorcast_lab.harness.installing.pages import JSON, Page, by_accept, cookie_headers
from xorcast_lab.harness.processes import find_program

_PACKAGES, _SIZES, _VERSIONS = 300, Spread(10_000, 1.9, 4_000_000), Spread(20, 1.3, 2000)
_SCOPED = 5  # one package in so many
_SHORT = "application/vnd.npm.install-v1+json"
_SHORT_KEYS = "name", "version", "dependencies", "dist"
_DOCUMENT = {
    "Cache-Control": "public, max-age=300",
    "Age": "1634",
    "Vary": "accept-encoding, accept",
}
_TARBALL = {
    "Cache-Control": "public, immutable, max-age=31557600",
    "Age": "341000",
    "Vary": "Accept-Encoding",
}


def find() -> str:
    return find_program("npm", "npm")


async def publish(internet: Internet, shrink: int) -> Install:
    maker, files = Maker("npm"), dict[str, bytes]()
    server = await internet.serve(headers=cookie_headers)
    names = maker.names(_PACKAGES // shrink)
    names = [name if n % _SCOPED else f"@scope/{name}" for n, name in enumerate(names)]
    sizes, histories = maker.spread(len(names), _SIZES), maker.spread(len(names), _VERSIONS)
    for number, name in enumerate(names):
        manifest = {"name": name, "version": "1.0.0", "description": maker.prose(10)}
        about = manifest | {"dependencies": dict.fromkeys(needs(names, number), "^1.0.0")}
        own = maker.files("lib", sizes[number] // shrink + 1)
        own["package.json"] = json.dumps(about).encode()
        files |= {f"app/node_modules/{name}/{path}": data for path, data in own.items()}
        tarball = gzip.compress(tar({f"package/{p}": data for p, data in own.items()}), 1, mtime=0)
        older = {f"0.{n}.0": maker.randbytes(8) for n in range(histories[number] // shrink)}
        versions = {}
        for version, data in (older | {"1.0.0": tarball}).items():
            path = f"/{name}/-/{name.rpartition('/')[2]}-{version}.tgz"
            dist = _dist(maker, server.url + path, data)
            versions[version] = about | {
                "version": version,
                "gitHead": maker.digits(40),
                "dist": dist,
            }
        server.pages[path] = Page(tarball, headers=_TARBALL)
        short = {v: {key: one[key] for key in _SHORT_KEYS} for v, one in versions.items()}
        server.pages[f"/{name}"] = by_accept(
            _document(JSON, name=name, versions=versions, readme=maker.prose(500)),
            _document(_SHORT, name=name, versions=short),
        )
    server.pages["/-/npm/v1/security/advisories/bulk"] = _audit

    def job(home: Path, gateway: str | None) -> Job:
        environment = {
            "NPM_CONFIG_REGISTRY": f"{gateway}/npm/" if gateway else f"{server.url}/",
            "NPM_CONFIG_GLOBALCONFIG": str(home / "none"),
            "NODE_EXTRA_CA_CERTS": str(internet.authority.root),
        }
        command = [find(), "install", "--prefix=app", names[0]]
        return Job([command], environment, {"app/package.json": "{}"})

    return Install({"/npm": {"preset": "npm", "url": f"{server.url}/"}}, files, job, posts=1)


def _dist(maker: Maker, url: str, tarball: bytes) -> dict[str, Any]:
    return {
        "shasum": hashlib.sha1(tarball).hexdigest(),
        "tarball": url,
        "integrity": f"sha512-{base64.b64encode(hashlib.sha512(tarball).digest()).decode()}",
        "signatures": [
            {"keyid": "SHA256:1", "sig": base64.b64encode(maker.randbytes(71)).decode()}
        ],
    }


def _document(kind: str, **fields: object) -> Page:
    text = json.dumps({"dist-tags": {"latest": "1.0.0"}} | fields, separators=(",", ":"))
    return Page(text.encode(), kind, _DOCUMENT, gzip=True, streamed=True)


async def _audit(request: web.BaseRequest) -> web.StreamResponse:
    """No advisories, if the gzipped list of packages has arrived whole."""
    try:
        asked = json.loads(await request.read())
    except ValueError:
        asked = None
    return web.json_response({}, status=200 if asked else 400)
