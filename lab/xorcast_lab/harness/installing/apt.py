"""apt, with a main archive and a security archive on another host, over plain HTTP.

Each has a signed InRelease, and xz indexes that are fetched by hash. The counts of entries and
the median size of a package are those of Debian 12.
"""

import contextlib
import gzip
import hashlib
import lzma
from collections.abc import AsyncIterator, Mapping
from email.utils import formatdate
from pathlib import Path

from xorcast_io.listen import Address
from xorcast_lab.harness.daemons import Daemon, open_yard
from xorcast_lab.harness.host import Host
from xorcast_lab.harness.installing.contents import Maker, Spread, needs, sha256, tar
from xorcast_lab.harness.installing.install import Install, Job
from xorcast_lab.harness.installing.internet import Internet, Server
from xorcast_lab.harness.installing.openpgp import Key
from xorcast_lab.harness.installing.pages import Page
from xorcast_lab.harness.places import LOOPBACK, Endpoint
from xorcast_lab.harness.processes import find_program

_PACKAGES, _SIZES = 100, Spread(59_000, 2.2, 30_000_000)
_MAIN_ENTRIES, _SECURITY_ENTRIES = 63_000, 3_000
_UPDATED = 8  # one package in so many has a newer version in the security archive
_CACHER = Address(LOOPBACK, 3142)  # its own port: it fails on those that the kernel hands out
_BRIEF = {"Cache-Control": "public, max-age=120", "Age": "47"}
_LASTING = {"Cache-Control": "public, max-age=2592000", "Age": "86000"}
_SETTINGS = """
Dir "{home}"; Dir::State::status "{home}/root/var/lib/dpkg/status";
APT::Architecture "amd64"; APT::Architectures {{ "amd64"; }}; APT::Sandbox::User "root";
APT::Update::Error-Mode "any"; Acquire::Languages {{ "en"; }}; Dpkg::Use-Pty "false";
DPkg::Options {{
    "--root={home}/root"; "--log={home}/dpkg.log"; "--force-not-root"; "--force-unsafe-io";
}};
"""
_FOLDERS = (
    *("etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt/lists/partial", "var/log/apt"),
    *("var/cache/apt/archives/partial", "root/var/lib/dpkg/updates", "root/var/lib/dpkg/info"),
)


def find() -> str:
    return find_program("apt-get", "apt")


def find_cacher() -> str:
    return find_program("apt-cacher-ng", "apt-cacher-ng")


async def publish(internet: Internet, shrink: int) -> Install:
    maker, key, files = Maker("apt"), Key(), dict[str, bytes]()
    main = _Archive(await internet.serve(tls=False), "/debian", "stable", maker)
    security = _Archive(await internet.serve(tls=False), "/security", "stable-security", maker)
    names = maker.names(_PACKAGES // shrink)
    for number, size in enumerate(maker.spread(len(names), _SIZES)):
        for version, archive in enumerate([main] if number % _UPDATED else [main, security]):
            own = maker.files(f"usr/share/{names[number]}", size // shrink)
            archive.add(names[number], f"1.{version}", needs(names, number), own)
        files |= {f"root/{name}": data for name, data in own.items()}
    main.release(_MAIN_ENTRIES // shrink**2, key)
    security.release(_SECURITY_ENTRIES // shrink**2, key)
    (keyring := internet.yard.folder / "archive.gpg").write_bytes(key.keyring)
    sources = "".join(
        f"deb [signed-by={keyring}] {a.url} {a.suite} main\n" for a in (main, security)
    )

    def job(home: Path, gateway: str | None) -> Job:
        proxy = f'Acquire::http::Proxy "{gateway}";\n' if gateway else ""
        settings = {
            "apt.conf": _SETTINGS.format(home=home) + proxy,
            "etc/apt/sources.list": sources,
            "root/var/lib/dpkg/status": "",
        }
        folders = ["mkdir", "-p", *_FOLDERS]
        commands = [folders, [find(), "update"], [find(), "install", "--yes", names[0]]]
        return Job(commands, {"APT_CONFIG": str(home / "apt.conf")}, settings)

    mounts = {a.root: {"preset": "apt", "url": f"{a.url}/"} for a in (main, security)}
    return Install(mounts, files, job)


class _Archive:
    def __init__(self, server: Server, root: str, suite: str, maker: Maker) -> None:
        self.root, self.suite, self.url = root, suite, server.url + root
        self._pages, self._maker = server.pages, maker
        self._entries: list[str] = []

    def add(self, name: str, version: str, depends: list[str], files: Mapping[str, bytes]) -> None:
        control = self._control(name, version, depends)
        members = {
            "debian-binary": b"2.0\n",
            "control.tar.gz": gzip.compress(tar({"./control": control.encode()}), mtime=0),
            "data.tar.gz": gzip.compress(tar(files, with_folders=True), 1, mtime=0),
        }
        deb = b"!<arch>\n" + b"".join(
            f"{member:16}{0:<12}{0:<6}{0:<6}{644:<8}{len(data):<10}`\n".encode()
            + data.ljust(len(data) + len(data) % 2, b"\n")
            for member, data in members.items()
        )
        path = self._list(
            control, name, version, len(deb), hashlib.md5(deb).hexdigest(), sha256(deb)
        )
        page = Page(deb, "application/vnd.debian.binary-package", _LASTING)
        self._pages[f"{self.root}/{path}"] = page

    def release(self, others: int, key: Key) -> None:
        """With so many further entries, of packages that nobody asks for."""
        maker, folder, texts = self._maker, f"{self.root}/dists/{self.suite}", []
        for name in maker.names(others):
            control = self._control(f"lib{name}", "2.0", maker.prose(3).split())
            self._list(control, f"lib{name}", "2.0", 59_000, maker.digits(32), maker.digits(64))
            texts.append(
                f"Package: lib{name}\nDescription-md5: {maker.digits(32)}\n"
                f"Description-en: {maker.prose(6)}\n {maker.prose(30)}\n"
            )
        lines = [f"Suite: {self.suite}", f"Date: {formatdate(usegmt=True)}", "Components: main"]
        lines += ["Architectures: amd64", "Acquire-By-Hash: yes", "SHA256:"]
        for name, entries in (
            ("binary-amd64/Packages", self._entries),
            ("i18n/Translation-en", texts),
        ):
            plain = "\n".join(entries).encode()
            packed = lzma.compress(plain, preset=0)
            lines.append(f" {sha256(plain)} {len(plain)} main/{name}")
            lines.append(f" {sha256(packed)} {len(packed)} main/{name}.xz")
            by_hash = f"{folder}/main/{name.partition('/')[0]}/by-hash/SHA256/{sha256(packed)}"
            self._pages[by_hash] = Page(packed, headers=_LASTING)
            self._pages[f"{folder}/main/{name}.xz"] = Page(packed, "application/x-xz", _BRIEF)
        lines += [f" {maker.digits(64)} 1000 main/Contents-{n}.gz" for n in range(others // 50)]
        self._pages[f"{folder}/InRelease"] = Page(key.clearsign("\n".join(lines)), headers=_BRIEF)

    def _control(self, name: str, version: str, depends: list[str]) -> str:
        return (
            f"Package: {name}\nVersion: {version}\nArchitecture: all\n"
            "Maintainer: Archive <archive@example.org>\n"
            + (f"Depends: {', '.join(depends)}\n" if depends else "")
            + f"Description: {self._maker.prose(6)}\n"
        )

    def _list(self, control: str, name: str, version: str, size: int, md5: str, sha: str) -> str:
        path = f"pool/main/{name[0]}/{name}/{name}_{version}+b1_all.deb"
        self._entries.append(
            f"{control}Filename: {path}\nSize: {size}\nMD5sum: {md5}\nSHA256: {sha}\n"
        )
        return path


@contextlib.asynccontextmanager
async def cacher(site: Host) -> AsyncIterator[str]:
    """The URL of an empty apt-cacher-ng on a site's loopback, with its built-in settings."""
    async with open_yard() as yard:
        endpoint = Endpoint(_CACHER, (await yard.reserve(site)).place)
        (home := yard.folder / "cacher").mkdir()
        settings = ["ForeGround=1", f"CacheDir={home}", f"LogDir={home}", f"SocketPath={home}/s"]
        settings += [f"BindAddress={_CACHER.host}", f"Port={_CACHER.port}"]
        daemon = Daemon("apt-cacher-ng", [find_cacher(), *settings], endpoint, home, yard.children)
        await daemon.start()
        await daemon.ready(health=False)
        yield f"http://{endpoint.address}"
