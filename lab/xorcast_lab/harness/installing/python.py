"""pip and uv, with a simple index on one host and its files on another.

A project's page lists every file of every release, as JSON (PEP 691) or HTML by `Accept`, and is
gzipped. Each wheel has its metadata beside it (PEP 658).
"""

import base64
import hashlib
import importlib.util
import io
import json
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from xorcast.errors import UserError
from xorcast_lab.harness.installing.contents import Maker, Spread, needs, sha256
from xorcast_lab.harness.installing.install import Install, Job
from xorcast_lab.harness.installing.internet import Internet, Server
from xorcast_lab.harness.installing.pages import Page, by_accept

_PROJECTS, _SIZES, _LISTED = 50, Spread(150_000, 2.0, 17_000_000), Spread(100, 1.5, 4000)
_JSON = "application/vnd.pypi.simple.v1+json"
_INDEX = {
    "Cache-Control": "max-age=600, public",
    "Vary": "Accept, Accept-Encoding",
    "Access-Control-Allow-Origin": "*",
    "X-PyPI-Last-Serial": "24000000",
}
_FILE = {"Cache-Control": "max-age=365000000, immutable, public", "Age": "1400000"}
_WHEEL = b"Wheel-Version: 1.0\nGenerator: bench\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def find_module(name: str) -> list[str]:
    """The command that runs it."""
    if not importlib.util.find_spec(name):
        raise UserError(f"{name} is missing: pip install 'xorcast[programs]'")
    return [sys.executable, "-I", "-m", name]


async def publish_for_pip(internet: Internet, shrink: int) -> Install:
    command = [*find_module("pip"), "install", "--no-compile"]
    settings = {"PIP_CONFIG_FILE": "/dev/null", "PIP_CERT": str(internet.authority.root)}
    return await _publish(internet, shrink, "pip", command, "PIP_INDEX_URL", settings)


async def publish_for_uv(internet: Internet, shrink: int) -> Install:
    command = [*find_module("uv"), "pip", "install", f"--python={sys.executable}"]
    return await _publish(
        internet, shrink, "uv", command, "UV_DEFAULT_INDEX", {"UV_NO_CONFIG": "1"}
    )


async def _publish(
    internet: Internet,
    shrink: int,
    program: str,
    command: list[str],
    variable: str,
    settings: Mapping[str, str],
) -> Install:
    maker, files = Maker(program), dict[str, bytes]()
    index, store = await internet.serve(), await internet.serve()
    names = maker.names(_PROJECTS // shrink)
    sizes, listed = maker.spread(len(names), _SIZES), maker.spread(len(names), _LISTED)
    for number, name in enumerate(names):
        own = maker.files(name, sizes[number] // shrink)
        files |= {f"target/{path}": data for path, data in own.items()}
        entries = [
            _entry(
                maker, store, f"{name}-0.{n}-py3-none-any.whl", maker.digits(64), maker.digits(64)
            )
            for n in range(listed[number] // shrink)
        ]
        entries.append(_release(maker, store, name, needs(names, number), own))
        index.pages[f"/simple/{name}/"] = by_accept(_html(entries), _json(name, entries))

    def job(home: Path, gateway: str | None) -> Job:
        root = f"{gateway}/{program}" if gateway else index.url
        return Job(
            [[*command, "--target=target", names[0]]], {**settings, variable: f"{root}/simple/"}
        )

    mount = {"preset": "pypi", "url": f"{index.url}/", "files": f"{store.url}/"}
    return Install({f"/{program}": mount}, files, job)


def _release(
    maker: Maker, store: Server, name: str, depends: list[str], files: Mapping[str, bytes]
) -> dict[str, Any]:
    """Put a wheel in the store, and give its entry."""
    head = [f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0"]
    head += [f"Requires-Dist: {other}" for other in depends]
    metadata, info = "\n".join([*head, "", maker.prose(800)]).encode(), f"{name}-1.0.dist-info"
    members = {**files, f"{info}/METADATA": metadata, f"{info}/WHEEL": _WHEEL}
    record = "".join(
        f"{path},sha256={_digest(data)},{len(data)}\n" for path, data in members.items()
    )
    members[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for path, data in members.items():
            archive.writestr(zipfile.ZipInfo(path), data, zipfile.ZIP_DEFLATED, 1)
    wheel = buffer.getvalue()
    entry = _entry(maker, store, f"{name}-1.0-py3-none-any.whl", sha256(wheel), sha256(metadata))
    path = entry["url"].removeprefix(store.url)
    store.pages[path] = Page(wheel, "binary/octet-stream", _FILE)
    store.pages[f"{path}.metadata"] = Page(metadata, "binary/octet-stream", _FILE)
    return entry | {"size": len(wheel)}


def _entry(maker: Maker, store: Server, file: str, digest: str, metadata: str) -> dict[str, Any]:
    folder = "/".join(maker.digits(count) for count in (2, 2, 60))
    return {
        "core-metadata": {"sha256": metadata},
        "filename": file,
        "hashes": {"sha256": digest},
        "requires-python": ">=3.8",
        "size": maker.randrange(1 << 20),
        "upload-time": f"2024-05-01T12:00:00.{maker.randrange(10**6):06}Z",
        "url": f"{store.url}/packages/{folder}/{file}",
        "yanked": False,
    }


def _json(name: str, entries: list[dict[str, Any]]) -> Page:
    versions = [entry["filename"].split("-")[1] for entry in entries]
    page = {"files": entries, "meta": {"api-version": "1.1"}, "name": name, "versions": versions}
    return Page(json.dumps(page, separators=(",", ":")).encode(), _JSON, _INDEX, gzip=True)


def _html(entries: list[dict[str, Any]]) -> Page:
    links = "".join(
        f'<a href="{e["url"]}#sha256={e["hashes"]["sha256"]}" data-requires-python="&gt;=3.8" '
        f'data-core-metadata="sha256={e["core-metadata"]["sha256"]}">{e["filename"]}</a><br />\n'
        for e in entries
    )
    page = f"<!DOCTYPE html>\n<html><body>\n{links}</body></html>"
    return Page(page.encode(), "text/html", _INDEX, gzip=True)


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
