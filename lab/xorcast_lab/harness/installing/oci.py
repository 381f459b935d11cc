"""skopeo, with Debian's docker-registry, a token service and a store of blobs, on three hosts.

The registry wants a bearer token even of anonymous readers, and redirects each blob to the store.
It has no driver for our store, so its front, which also ends TLS, signs those links.
"""

import asyncio
import base64
import gzip
import json
import secrets
import time
from pathlib import Path
from typing import Any

import aiohttp
from aiohttp import web
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils

from xorcast.errors import XorcastError
from xorcast_lab.harness.installing.authority import Authority
from xorcast_lab.harness.installing.contents import Maker, sha256, tar
from xorcast_lab.harness.installing.install import Install, Job
from xorcast_lab.harness.installing.internet import Internet, Server
from xorcast_lab.harness.installing.pages import Handler, Page, Signer, cookie_headers
from xorcast_lab.harness.processes import find_program

_IMAGE = "library/app"
_LAYERS = 29_000_000, 3_500_000, 13_000_000, 250, 1_200, 900_000
_TYPE = "application/vnd.oci.image."
_SERVICE, _TOKEN_LIFETIME = "registry.example", 300
_BLOB = {"Cache-Control": "public, max-age=14400"}
_OF_ONE_HOP = "Content-Length", "Transfer-Encoding", "Connection", "Date"
_START_TIME, _POLL = 60, 0.05
_MIRROR = '[[registry.mirror]]\nlocation = "{}"\ninsecure = true\n'


def find() -> tuple[str, str]:
    return find_program("skopeo", "skopeo"), find_program("docker-registry", "docker-registry")


async def publish(internet: Internet, shrink: int) -> Install:
    front, tokens = await internet.serve(), await internet.serve()
    store, signer = await internet.serve(headers=cookie_headers), Signer()
    blobs, index = _image(Maker("oci"), shrink)
    folder = internet.yard.folder / "registry"
    for path, blob in _lay_out(folder, [*blobs, index]).items():
        store.pages[path] = signer.guard(Page(blob, headers=_BLOB))
    tokens.pages["/token"] = _token_service(internet.authority)
    registry = await _start_registry(internet, folder, tokens, store)

    async def forward(request: web.BaseRequest) -> web.StreamResponse:
        async with registry.request(
            request.method, request.raw_path, headers=request.headers, allow_redirects=False
        ) as answer:
            headers, body = answer.headers.copy(), await answer.read()
        for name in _OF_ONE_HOP[request.method == "HEAD" :]:
            headers.popall(name, None)
        if link := headers.get("Location"):
            headers["Location"] = store.url + signer.sign(link.removeprefix(store.url))
        return web.Response(status=answer.status, headers=headers, body=body)

    front.pages["/v2/*"] = forward

    def job(home: Path, gateway: str | None) -> Job:
        mirror = _MIRROR.format(gateway.removeprefix("http://") + "/images") if gateway else ""
        settings = {"registries.conf": f'[[registry]]\nlocation = "{front.address}"\n{mirror}'}
        flags = ["--insecure-policy", "--registries-conf=registries.conf", "--override-arch=amd64"]
        flags += [f"--tmpdir={home}"]
        command = [find()[0], *flags, "copy", f"docker://{front.address}/{_IMAGE}:1", "dir:image"]
        # Or, as root, it would keep what it knows of blobs in /var/lib.
        environment = {"_CONTAINERS_ROOTLESS_UID": "1000", "XDG_RUNTIME_DIR": str(home)}
        return Job([command], environment, settings)

    files = {f"image/{sha256(blob)}": blob for blob in blobs[:-1]}
    mount = {
        "preset": "oci",
        "url": f"{front.url}/",
        "allow-redirect": [tokens.url, store.url],
    }
    return Install({"/images": mount}, files | {"image/manifest.json": blobs[-1]}, job)


def _image(maker: Maker, shrink: int) -> tuple[list[bytes], bytes]:
    """The layers, the configuration and the manifest; and the index."""
    plain = [tar(maker.files(f"opt/{size}", size // shrink**2 + 1)) for size in _LAYERS]
    layers = [gzip.compress(layer, 1, mtime=0) for layer in plain]
    platform = {"architecture": "amd64", "os": "linux"}
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{sha256(layer)}" for layer in plain]}
    history = [{"created_by": maker.prose(100)} for _ in layers]
    config = json.dumps(platform | {"rootfs": rootfs, "history": history}).encode()
    manifest = _document(
        "manifest",
        config=_descriptor("config.v1+json", config),
        layers=[_descriptor("layer.v1.tar+gzip", layer) for layer in layers],
    )
    listed = _descriptor("manifest.v1+json", manifest) | {"platform": platform}
    return [*layers, config, manifest], _document("index", manifests=[listed])


def _document(kind: str, **fields: object) -> bytes:
    return json.dumps({"schemaVersion": 2, "mediaType": f"{_TYPE}{kind}.v1+json"} | fields).encode()


def _descriptor(kind: str, blob: bytes) -> dict[str, Any]:
    return {"mediaType": _TYPE + kind, "digest": f"sha256:{sha256(blob)}", "size": len(blob)}


def _lay_out(folder: Path, blobs: list[bytes]) -> dict[str, bytes]:
    """As the registry stores an image. The last blob is tagged. Gives each blob by its path."""
    root, by_path, links = "/docker/registry/v2", {}, dict[str, str]()
    for blob in blobs:
        digest = sha256(blob)
        by_path[f"{root}/blobs/sha256/{digest[:2]}/{digest}/data"] = blob
        links |= {f"{kind}/sha256/{digest}": digest for kind in ("_layers", "_manifests/revisions")}
    links["_manifests/tags/1/current"] = digest
    named = {
        f"{root}/repositories/{_IMAGE}/{k}/link": f"sha256:{v}".encode() for k, v in links.items()
    }
    for name, data in (by_path | named).items():
        (path := folder / name.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return by_path


async def _start_registry(
    internet: Internet, folder: Path, tokens: Server, store: Server
) -> aiohttp.ClientSession:
    token = {"realm": f"{tokens.url}/token", "service": _SERVICE, "issuer": _SERVICE}
    settings = {
        "version": "0.1",
        "storage": {"filesystem": {"rootdirectory": str(folder)}},
        "http": {"net": "unix", "addr": str(folder / "socket")},
        "auth": {"token": token | {"rootcertbundle": str(internet.authority.root)}},
        "middleware": {"storage": [{"name": "redirect", "options": {"baseurl": store.url}}]},
    }
    (folder / "config.yml").write_text(json.dumps(settings))
    command = [*internet.place.prefix, find()[1], "serve", str(folder / "config.yml")]
    with open(folder / "log", "wb") as log:
        child = await internet.yard.children.start_program("the registry", command, stderr=log)
    for _ in range(round(_START_TIME / _POLL)):
        if (folder / "socket").exists():
            connector = aiohttp.UnixConnector(str(folder / "socket"))
            session = aiohttp.ClientSession("http://registry", connector=connector)
            return await internet.stack.enter_async_context(session)
        if child.process.returncode is not None:
            break
        await asyncio.sleep(_POLL)
    raise XorcastError(f"docker-registry did not start: {(folder / 'log').read_text()[:300]}")


def _token_service(authority: Authority) -> Handler:
    """Anyone may pull. A token is a JWT with its certificate, and no two are alike."""
    chain = base64.b64encode(authority.certificate.public_bytes(serialization.Encoding.DER))
    head = {"typ": "JWT", "alg": "ES256", "x5c": [chain.decode()]}

    async def answer(request: web.BaseRequest) -> web.StreamResponse:
        asked = f"repository:{_IMAGE}:pull" in request.query.getall("scope", [])
        now = int(time.time())
        claims = {
            "iss": _SERVICE,
            "aud": request.query.get("service"),
            "nbf": now - 1,
            "exp": now + _TOKEN_LIFETIME,
            "jti": secrets.token_hex(8),
            "access": [{"type": "repository", "name": _IMAGE, "actions": ["pull"]}]
            if asked
            else [],
        }
        signed = b".".join(_encode(json.dumps(part).encode()) for part in (head, claims))
        r, s = utils.decode_dss_signature(authority.key.sign(signed, ec.ECDSA(hashes.SHA256())))
        token = (signed + b"." + _encode(r.to_bytes(32) + s.to_bytes(32))).decode()
        return web.json_response(
            {"token": token, "access_token": token, "expires_in": _TOKEN_LIFETIME}
        )

    return answer


def _encode(data: bytes) -> bytes:
    return base64.urlsafe_b64encode(data).rstrip(b"=")
