"""huggingface_hub, with a model whose weights are in a store on another host.

Every file is asked for with HEAD first, and is answered by a `no-store` redirect that carries its
commit and its hash: a small file's to the hub's own cache, and a large one's to a signed link.
The hub offers Xet as the real one does, but nothing serves it, so a direct download does without.
"""

import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from aiohttp import web

from xorcast_lab.harness.installing.contents import Maker, sha256
from xorcast_lab.harness.installing.install import Install, Job
from xorcast_lab.harness.installing.internet import Internet
from xorcast_lab.harness.installing.pages import JSON, Handler, Page, Signer

_MODEL = "lab/model"
_WEIGHTS = {"model.safetensors": 90_000_000, "onnx/model.onnx": 23_000_000}
_WORDS = {"README.md": 1500, "config.json": 100, "tokenizer.json": 70_000, "vocab.txt": 35_000}
_DOWNLOAD = f"import huggingface_hub as h; h.snapshot_download({_MODEL!r}, local_dir='model')"
_COMMON = {"Vary": "Origin, Accept", "Accept-Ranges": "bytes"}


async def publish(internet: Internet, shrink: int) -> Install:
    maker, signer = Maker("hub"), Signer()
    hub, store, commit = await internet.serve(), await internet.serve(), maker.digits(40)
    files = {name: maker.randbytes(size // shrink**2) for name, size in _WEIGHTS.items()}
    files |= {name: maker.prose(words // shrink).encode() for name, words in _WORDS.items()}
    tree: list[dict[str, Any]] = []

    def large(name: str, data: bytes) -> Handler:
        xet = maker.digits(64)
        tree[-1] |= {"lfs": {"oid": sha256(data), "size": len(data), "pointerSize": 133}}
        tree[-1] |= {"xetHash": xet}
        path = f"/xet-bridge/{commit[:24]}/{xet}"
        store.pages[path] = signer.guard(
            Page(data, headers={"Cache-Control": "public, max-age=31536000"})
        )
        headers = {
            "X-Linked-Etag": f'"{sha256(data)}"',
            "X-Linked-Size": str(len(data)),
            "X-Xet-Hash": xet,
            "Link": f'<{hub.url}/api/models/{_MODEL}/xet-read-token/{commit}>; rel="xet-auth"',
        }
        return _redirect(302, lambda: store.url + signer.sign(path), commit, headers)

    def small(name: str, data: bytes) -> Handler:
        path, tag = f"/api/resolve-cache/models/{_MODEL}/{commit}/{name}", f'"{tree[-1]["oid"]}"'
        headers = _COMMON | {"ETag": tag, "X-Repo-Commit": commit}
        hub.pages[path] = Page(data, "text/plain; charset=utf-8", headers)
        link = f"{path}?{quote(f'/{_MODEL}/resolve/{commit}/{name}', safe='')}=&etag={quote(tag)}"
        return _redirect(307, lambda: link, commit, {"X-Linked-Etag": tag})

    for name, data in files.items():
        blob = hashlib.sha1(b"blob %d\0%b" % (len(data), data)).hexdigest()
        tree.append({"type": "file", "oid": blob, "size": len(data), "path": name})
        answer = (large if name in _WEIGHTS else small)(name, data)
        hub.pages.update({f"/{_MODEL}/resolve/{r}/{name}": answer for r in ("main", commit)})
    about = {"id": _MODEL, "sha": commit, "siblings": [{"rfilename": name} for name in files]}
    for path, value in {"": about, "/revision/main": about, f"/tree/{commit}": tree}.items():
        page = Page(json.dumps(value).encode(), JSON, {"Vary": "Origin"})
        hub.pages[f"/api/models/{_MODEL}{path}"] = page

    def job(home: Path, gateway: str | None) -> Job:
        endpoint = f"{gateway}/hub" if gateway else hub.url
        environment = {"HF_ENDPOINT": endpoint} | ({} if gateway else {"HF_HUB_DISABLE_XET": "1"})
        return Job([[sys.executable, "-I", "-c", _DOWNLOAD]], environment)

    mount = {"preset": "huggingface", "url": f"{hub.url}/", "allow-redirect": [store.url]}
    return Install({"/hub": mount}, {f"model/{name}": data for name, data in files.items()}, job)


def _redirect(status: int, link: Callable[[], str], commit: str, facts: dict[str, str]) -> Handler:
    async def answer(request: web.BaseRequest) -> web.StreamResponse:
        headers = _COMMON | facts | {"X-Repo-Commit": commit, "Cache-Control": "no-store"}
        headers["Location"] = location = link()
        return web.Response(status=status, headers=headers, text=f"Redirecting to {location}")

    return answer
