"""Real programs with a gateway for their proxy, and `npm audit`. The hosts' names are made up."""

import asyncio
import gzip
import hashlib
import json
import os
import shlex
import shutil
from email.utils import formatdate

import pytest

from flagged import Flagged
from made_up_net import PUBLIC, Net
from untidy import Page, noise

pytestmark = pytest.mark.smoke

FRESH = {"Cache-Control": "max-age=600"}


@pytest.fixture
async def site(tmp_path, monkeypatch):
    (config := tmp_path / "origin.toml").write_text(
        'allow-host = "*.example.org"\n[mount]\n"/deb" = { url = "http://deb.example/pub/" }\n'
        '"/npm" = { preset = "npm", url = "http://npm.example/pub/" }'
    )
    site, net = Flagged(tmp_path), Net(monkeypatch)
    async with site.stack:
        await site.start(flags=f"--config {config}")
        hosts = "deb.example", "npm.example", "a.example.org", "b.example.org"
        net.names, net.routes = dict.fromkeys(hosts, (PUBLIC,)), {(PUBLIC, 80): site.server.port}
        yield site


async def run(line, home, **variables):
    """With none of the user's settings."""
    if not shutil.which(program := line.split()[0]):
        pytest.skip(f"{program} is not installed")
    process = await asyncio.create_subprocess_exec(
        *shlex.split(line),
        cwd=home,
        env={"PATH": os.environ["PATH"], "HOME": str(home), **variables},
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    try:
        async with asyncio.timeout(60):
            output = (await process.communicate())[0].decode()
    finally:
        if process.returncode is None:
            process.kill()
    return process.returncode, output


async def test_curl_follows_a_redirect_and_is_told_why_it_is_refused(site, tmp_path):
    site.put("/f", b"the file")
    site.put("/moved", b"", {"Location": "http://deb.example/pub/f"}, 302)
    proxies = dict.fromkeys(("http_proxy", "https_proxy"), site.gateways[0].url)
    got = await run("curl -sSL http://a.example.org/pub/moved", tmp_path, **proxies)
    assert got == (0, "the file")
    assert (
        "--allow-host c.example,"
        in (await run("curl -s http://c.example/", tmp_path, **proxies))[1]
    )
    code, output = await run("curl -sv https://deb.example/pub/f", tmp_path, **proxies)
    assert code and "no tunnels" in output


async def test_apt_uses_a_mount_and_an_allowed_host_with_its_sources_unchanged(site, tmp_path):
    packages = {name: noise(300_000, name) for name in ("one", "two")}
    for name, data in packages.items():
        index = f"Package: {name}\nVersion: 1\nArchitecture: all\nFilename: p.deb\nDescription: x\n"
        index += f"Size: {len(data)}\nSHA256: {hashlib.sha256(data).hexdigest()}\n"
        release = f"Date: {formatdate(usegmt=True)}\nSHA256:\n"
        release += f" {hashlib.sha256(index.encode()).hexdigest()} {len(index)} Packages\n"
        site.put(f"/{name}/Packages", index.encode())
        site.put(f"/{name}/Release", release.encode())
        site.put(f"/{name}/p.deb", b"", {"Location": f"http://b.example.org/{name}.deb"}, 302)
        site.server.pages[f"/{name}.deb"] = Page(data, FRESH)
    home = tmp_path / "apt"
    for folder in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "state/lists/partial"):
        (home / folder).mkdir(parents=True)
    (home / "apt.conf").write_text(
        f'Dir "{home}/"; Dir::State "state/"; Dir::Cache "state/"; Dir::State::status "/dev/null";'
        'APT::Sandbox::User ""; Acquire::Languages "none"; Acquire::Retries "0";\n'
    )

    async def apt(command, *sources):
        lines = (f"deb [trusted=yes] {source} ./\n" for source in sources)
        (home / "etc/apt/sources.list").write_text("".join(lines))
        variables = {"APT_CONFIG": str(home / "apt.conf"), "http_proxy": site.gateways[0].url}
        return await run(f"apt-get {command}", home, **variables)

    for command in ("update --error-on=any", "download one two"):
        code, output = await apt(
            command, "http://deb.example/pub/one", "http://a.example.org/pub/two"
        )
        assert not code, output
    assert {name: (home / f"{name}_1_all.deb").read_bytes() for name in packages} == packages
    code, output = await apt("update --error-on=any", "http://c.example/")
    assert code and "--allow-host" in output


async def test_npm_audit_reports_what_the_registry_knows(site, tmp_path):
    root = {"name": "app", "version": "1.0.0", "dependencies": {"leaky": "1.0.0"}}
    installed = {"": root, "node_modules/leaky": {"version": "1.0.0"}}
    (tmp_path / "package.json").write_text(json.dumps(root))
    (tmp_path / "package-lock.json").write_text(
        json.dumps({"name": "app", "lockfileVersion": 3, "packages": installed})
    )
    advisory = {"id": 1, "title": "It leaks", "severity": "high", "vulnerable_versions": "<2.0.0"}
    site.put("/-/npm/v1/security/advisories/bulk", json.dumps({"leaky": [advisory]}).encode())
    site.put("/leaky", json.dumps({"name": "leaky", "versions": {"1.0.0": {}}}).encode())
    registry = f"--registry {site.gateways[0].url}/npm/"
    code, output = await run(f"npm audit --no-update-notifier {registry}", tmp_path)
    assert code == 1 and "It leaks" in output, output
    [sent] = (one.headers for one in site.server.requests if one.headers[":method"] == "POST")
    assert sent["content-encoding"] == "gzip"
    assert json.loads(gzip.decompress(sent[":body"])) == {"leaky": ["1.0.0"]}
