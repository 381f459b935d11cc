"""Real programs, through a gateway, against a real nginx."""

import asyncio
import contextlib
import gzip
import hashlib
import os
import shlex
import sys
import time
import zipfile
from email.utils import formatdate
from urllib.parse import quote

import pytest

from untidy import noise
from xorcast.errors import UserError
from xorcast_lab.harness.deployment import deploy
from xorcast_lab.harness.nginx import serve_files
from xorcast_lab.harness.processes import find_program

pytestmark = pytest.mark.smoke


def need(*programs):
    try:
        for program in programs:
            find_program(program, program)
    except UserError as error:
        pytest.skip(str(error))


class Site:
    """nginx serves `files` as /pub/, and an origin with default settings serves that."""

    def __init__(self, root):
        self.root, self.files = root, root / "www/pub"
        self.files.mkdir(parents=True)

    def write(self, name, data):
        (self.files / name).parent.mkdir(parents=True, exist_ok=True)
        (self.files / name).write_bytes(data)

    def age(self, seconds):
        for path in self.files.rglob("*"):
            if path.stat().st_mtime > time.time() - seconds:
                os.utime(path, (time.time() - seconds,) * 2)

    @contextlib.asynccontextmanager
    async def served(self):
        """Yields the URLs of two gateways."""
        need("nginx")
        self.age(86_400)
        async with (
            serve_files(self.files.parent) as self.server,
            deploy(f"{self.server.url}pub/", 2) as deployment,
        ):
            yield [f"http://{endpoint.address}" for endpoint in deployment.endpoints]
            assert not deployment.crashes()
            assert (await deployment.status())["upstream_server"]["errors"] == 0

    def sent(self, ending):
        return sum(size for _, size, target in self.server.responses() if target.endswith(ending))

    async def run(self, line, folder=None, **variables):
        """With none of the user's settings, and so with no proxy."""
        process = await asyncio.create_subprocess_exec(
            *shlex.split(line),
            cwd=folder or self.root,
            env={"PATH": os.environ["PATH"], "HOME": str(self.root), **variables},
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        try:
            output = (await process.communicate())[0].decode()
        finally:
            if process.returncode is None:
                process.kill()
        assert process.returncode == 0, output
        return output


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


async def test_ffmpeg_plays_hls_dash_and_a_seeked_mp4(site):
    need("ffmpeg")
    encode = "-f lavfi -i testsrc=d=30:s=160x120:r=10,noise=alls=60:allf=t -c:v mpeg4 -q 1 -g 10"
    await site.run(f"ffmpeg -v error {encode} -vf scale=480:360 film.mp4", site.files)
    copy = "ffmpeg -v error -t 6 -i film.mp4 -c copy"
    await site.run(
        f"{copy} -bsf:v dump_extra -hls_time 1 -hls_playlist_type vod a.m3u8", site.files
    )
    await site.run(f"{copy} -seg_duration 1 a.mpd", site.files)
    async with site.served() as gateways:
        for name, options, count in [
            ("a.m3u8", "", 60),
            ("a.mpd", "", 60),
            ("film.mp4", "-ss 25 -t 1", 10),
        ]:
            frames = [
                await site.run(f"ffmpeg -v fatal {options} -i {base}/{name} -f framemd5 -")
                for base in (site.files, *gateways)
            ]
            assert frames[0] == frames[1] == frames[2] and frames[0].count("\n0,") == count
        for ending in (".ts", ".m4s"):
            size = sum(path.stat().st_size for path in site.files.glob(f"*{ending}"))
            assert size <= site.sent(ending) <= 1.05 * size
        assert site.sent(".mp4") < (site.files / "film.mp4").stat().st_size / 2


async def test_apt_updates_and_downloads(site):
    need("apt-get", "dpkg-deb")

    async def publish(version):
        (tree := site.root / version.replace(":", "") / "DEBIAN").mkdir(0o755, parents=True)
        fields = f"Package: g++-demo\nVersion: {version}\nArchitecture: all\nDescription: x\n"
        (tree / "control").write_text(fields + "Maintainer: nobody\n")
        (tree.parent / "data").write_bytes(noise(1_500_000, version))
        await site.run(f"dpkg-deb -Znone --build {tree.parent} built.deb")
        package, name = (site.root / "built.deb").read_bytes(), f"pool/g++-demo_{version}_all.deb"
        site.write(name, package)
        fields += f"Filename: {name}\nSize: {len(package)}\nSHA256: {sha256(package)}\n"
        release = f"Suite: stable\nDate: {formatdate(usegmt=True)}\nArchitectures: all\n"
        release += "Components: main\nSHA256:\n"
        for ending, data in (("", fields.encode()), (".gz", gzip.compress(fields.encode()))):
            release += f" {sha256(data)} {len(data)} main/binary-all/Packages{ending}\n"
        site.write("dists/stable/main/binary-all/Packages.gz", data)
        site.write("dists/stable/Release", release.encode())
        return package

    async def download(gateway):
        """APT_CONFIG is read first, so nothing of the machine's own apt is."""
        home = site.root / quote(gateway, "").replace("%", "")
        for folder in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "state/lists/partial", "in"):
            (home / folder).mkdir(parents=True, exist_ok=True)
        (home / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {gateway}/ stable main\n")
        (home / "apt.conf").write_text(
            f'Dir "{home}/"; Dir::State "state/"; Dir::Cache "state/";'
            'Dir::State::status "/dev/null"; APT::Sandbox::User ""; Acquire::Languages "none";'
            'Acquire::http::Proxy::127.0.0.1 "DIRECT";\n'
        )
        for command in ("update --error-on=any", "download g++-demo"):
            await site.run(f"apt-get {command}", home / "in", APT_CONFIG=str(home / "apt.conf"))
        return max((home / "in").iterdir()).read_bytes()

    first = await publish("1:1.0~rc1")
    async with site.served() as gateways:
        assert [await download(gateway) == first for gateway in gateways] == [True] * 2
        assert site.sent(".deb") == len(first)
        second = await publish("1:2.0")  # while the old index is still fresh
        assert [await download(gateway) == second for gateway in gateways] == [True] * 2


async def test_pip_downloads_from_a_simple_index(site):
    def publish(project, version, needs=""):
        name, about = f"{project}-{version}-py3-none-any.whl", f"{project}-{version}.dist-info"
        site.write(f"packages/{name}", b"")
        with zipfile.ZipFile(path := site.files / "packages" / name, "w") as wheel:
            wheel.writestr(f"{project}.bin", noise(1_500_000, name))
            metadata = f"Metadata-Version: 2.1\nName: {project}\nVersion: {version}\n{needs}"
            wheel.writestr(f"{about}/METADATA", metadata)
            wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
        link = f"../../packages/{quote(name)}#sha256={sha256(path.read_bytes())}"
        site.write(f"simple/{project}/index.html", f'<a href="{link}">{name}</a>'.encode())

    async def download(gateway, folder):
        pip = f"{sys.executable} -m pip --isolated --disable-pip-version-check --no-cache-dir"
        line = f"{pip} download --index-url {gateway}/simple/ -d {folder} demo"
        await site.run(line, PIP_CONFIG_FILE=os.devnull)
        paths = list((site.root / folder).iterdir())
        assert all(p.read_bytes() == (site.files / "packages" / p.name).read_bytes() for p in paths)
        return sorted(path.name.partition("-py3")[0] for path in paths)

    publish("demo", "1.0+local", "Requires-Dist: helper\n")
    publish("helper", "1.0")
    async with site.served() as gateways:
        for number, gateway in enumerate(gateways):
            assert await download(gateway, f"in{number}") == ["demo-1.0+local", "helper-1.0"]
        assert site.sent(".whl") == sum(p.stat().st_size for p in site.files.glob("packages/*"))
        publish("helper", "2.0")
        assert await download(gateways[0], "later") == ["demo-1.0+local", "helper-2.0"]


async def test_curl_resumes_and_follows_nginx_to_a_folder(site):
    need("curl")
    site.write("big.iso", data := noise(6 << 20))
    site.write("docs/index.html", b"hello")
    (site.root / "big.iso").write_bytes(data[: (4 << 20) + 5])
    async with site.served() as (gateway, _):
        for _ in ("the rest", "nothing"):
            await site.run(f"curl -sS -C - -O {gateway}/big.iso")
            assert (site.root / "big.iso").read_bytes() == data
        assert site.sent(".iso") == 2 << 20
        ended = await site.run(f"curl -sSL -w %{{url_effective}} {gateway}/docs")
        assert ended == f"hello{gateway}/docs/"


def sha256(data):
    return hashlib.sha256(data).hexdigest()
