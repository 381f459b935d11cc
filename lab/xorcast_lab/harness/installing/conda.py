"""micromamba, with a channel behind a CDN that sets a cookie on every response.

The index is there both whole and in shards (CEP 16), and the program takes the one that it knows.
"""

import hashlib
import io
import json
import shutil
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgpack

from xorcast.errors import UserError
from xorcast_lab.harness.installing.contents import Maker, Spread, needs, sha256, tar
from xorcast_lab.harness.installing.install import Install, Job
from xorcast_lab.harness.installing.internet import Internet, Server
from xorcast_lab.harness.installing.pages import JSON, Page, cookie_headers

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_PACKAGES, _SIZES, _BUILDS = 40, Spread(300_000, 1.9, 30_000_000), Spread(60, 1.2, 2000)
_OTHER_NAMES = 12_000  # in each of the two folders
_FOLDERS = "linux-64", "noarch"
_INDEX = {"Cache-Control": "public, max-age=1200", "Age": "300"}
_FILE = {"Cache-Control": "public, max-age=31536000", "Age": "500000"}

Record = dict[str, Any]


def find() -> str:
    if path := shutil.which("micromamba"):
        return path
    raise UserError("micromamba is missing: put it on the PATH")


async def publish(internet: Internet, shrink: int) -> Install:
    maker, files = Maker("conda"), dict[str, bytes]()
    server = await internet.serve(headers=cookie_headers)
    names = maker.names(_PACKAGES // shrink)
    sizes, builds = maker.spread(len(names), _SIZES), maker.spread(len(names), _BUILDS)
    listed: dict[str, dict[str, list[Record]]] = {folder: {} for folder in _FOLDERS}
    for number, name in enumerate(names):
        folder, own = _FOLDERS[number % 2], maker.files(f"share/{name}", sizes[number] // shrink)
        files |= {f"env/{path}": data for path, data in own.items()}
        versions = [*(f"0.{n}" for n in range(builds[number] // shrink)), "1.0"]
        records = [_record(maker, folder, name, v, needs(names, number)) for v in versions]
        package = _package(records[-1], own)
        digests = {"md5": hashlib.md5(package).hexdigest(), "sha256": sha256(package)}
        records[-1] |= digests | {"size": len(package)}
        server.pages[f"/main/{folder}/{_stem(records[-1])}.conda"] = Page(package, headers=_FILE)
        listed[folder][name] = records
    for folder, records_of in listed.items():
        others = [f"lib{name}" for name in maker.names(_OTHER_NAMES // shrink**2)]
        records_of |= {name: [_record(maker, folder, name, "1.0", [])] for name in others}
        _index(server, folder, records_of)

    def job(home: Path, gateway: str | None) -> Job:
        environment = {
            "MAMBA_ROOT_PREFIX": str(home / "mamba"),
            "MAMBA_SSL_VERIFY": str(internet.authority.root),
        }
        flags = ["--yes", "--no-rc", f"--prefix={home / 'env'}", f"--platform={_FOLDERS[0]}"]
        root = f"{gateway}/conda" if gateway else server.url
        flags += ["--override-channels", f"--channel={root}/main"]
        return Job([[find(), "create", *flags, names[0]]], environment)

    return Install({"/conda": {"preset": "conda", "url": f"{server.url}/"}}, files, job)


def _record(maker: Maker, folder: str, name: str, version: str, depends: list[str]) -> Record:
    return {
        "name": name,
        "version": version,
        "build": f"h{maker.digits(6)}_0",
        "build_number": 0,
        "depends": depends,
        "license": "MIT",
        "subdir": folder,
        "timestamp": 1_700_000_000_000 + maker.randrange(10**10),
        "md5": maker.digits(32),
        "sha256": maker.digits(64),
        "size": maker.randrange(1 << 20),
    } | ({"noarch": "generic"} if folder == "noarch" else {})


def _stem(record: Record) -> str:
    return f"{record['name']}-{record['version']}-{record['build']}"


def _package(record: Record, files: Mapping[str, bytes]) -> bytes:
    paths = [
        {"_path": path, "path_type": "hardlink", "sha256": sha256(data), "size_in_bytes": len(data)}
        for path, data in files.items()
    ]
    about = {key: value for key, value in record.items() if key not in ("md5", "sha256", "size")}
    info = {
        "info/index.json": json.dumps(about).encode(),
        "info/paths.json": json.dumps({"paths": paths, "paths_version": 1}).encode(),
    }
    members = {
        "metadata.json": b'{"conda_pkg_format_version": 2}',
        f"pkg-{_stem(record)}.tar.zst": zstd.compress(tar(files)),
        f"info-{_stem(record)}.tar.zst": zstd.compress(tar(info)),
    }
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return buffer.getvalue()


def _index(server: Server, folder: str, records_of: Mapping[str, list[Record]]) -> None:
    root, shards = f"/main/{folder}", {}
    for name, records in records_of.items():
        raw = [r | {key: bytes.fromhex(r[key]) for key in ("md5", "sha256")} for r in records]
        shard = zstd.compress(msgpack.packb(_listing(raw)))
        shards[name] = hashlib.sha256(shard).digest()
        server.pages[f"{root}/{sha256(shard)}.msgpack.zst"] = Page(shard, headers=_FILE)
    info = {"subdir": folder, "base_url": "", "shards_base_url": ""}
    sharded = zstd.compress(msgpack.packb({"version": 1, "info": info, "shards": shards}))
    server.pages[f"{root}/repodata_shards.msgpack.zst"] = Page(sharded, headers=_INDEX)
    everything = _listing([record for records in records_of.values() for record in records])
    whole = json.dumps({"info": {"subdir": folder}, "repodata_version": 1} | everything).encode()
    server.pages[f"{root}/repodata.json"] = Page(whole, JSON, _INDEX, gzip=True, streamed=True)
    server.pages[f"{root}/repodata.json.zst"] = Page(zstd.compress(whole), headers=_INDEX)


def _listing(records: list[Record]) -> dict[str, Any]:
    return {"packages": {}, "packages.conda": {f"{_stem(r)}.conda": r for r in records}}
