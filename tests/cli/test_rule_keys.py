"""Presets and the rules for paths, from the file to the settings."""

import pytest

from xorcast.errors import UserError
from xorcast_cli.commands.serve import settings_from
from xorcast_cli.main import _parse
from xorcast_server import presets
from xorcast_server.files.mount_options import map_of

URL = 'url = "https://index.example/"'


@pytest.fixture
def mounts(tmp_path):
    def read(text, *flags):
        (tmp_path / "login").write_text("me:secret")
        (path := tmp_path / "x.toml").write_text(f"[mount]\n{text}")
        return settings_from(_parse(["serve", "--config", str(path), *flags])).mounts

    return read


def test_one_line_sets_up_each_preset(mounts):
    found = mounts("\n".join(f'"/{n}" = {{ preset = "{n}", {URL} }}' for n in presets.NAMES))
    assert {one.prefix: one.registry for one in map_of(found).mounts if one.registry} == {
        "/oci/": ("index.example",)
    }
    assert found["/apt/"].rules.is_immutable("/apt/pool/main/a_1_all.deb")


def test_the_users_keys_win_and_the_files_host_has_them_but_no_login(mounts):
    keys = 'immutable = "/a b,c/*", files = "https://files.example/", upstream-auth-file = "login"'
    found = mounts(f'"/p" = {{ preset = "pypi", {URL}, {keys} }}')
    index, files = found["/p/"], found["/p/-files/"]
    assert (str(files.url), files.upstream_auth) == ("https://files.example/", "")
    assert index.upstream_auth == "me:secret" and index.rules.is_revalidated("/p/a.whl")
    assert files.rules.is_immutable("/p/-files/a%20b,c/d")


def test_the_flag_public_names_whole_paths_and_the_key_those_below_its_mount(mounts):
    text = f'"/a" = {{ {URL}, public = ["/own/*"] }}\n"/b" = {{ {URL} }}'
    library = map_of(mounts(text, "--public", "/b/*.bin /x/*"))
    paths = ["/a/own/f", "/b/f.bin", "/b/own/f", "/a/f.bin", "/a/b/f.bin", "/a/x/f"]
    assert [path for path in paths if library.mount_of(path).is_public(path)] == paths[:2]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (f'preset = "pip", {URL}', "preset: there is no preset 'pip'"),
        (f"preset = 1, {URL}", "preset: must be text"),
        ('preset = "apt"', "needs either url or folder"),
        ('preset = "apt", folder = "."', "preset needs a url"),
        ('immutable = "*", folder = "."', "immutable needs a url"),
        (f'files = "files.example", {URL}', "files: 'files.example' is no URL"),
        (f'revalidate = "^(", {URL}', "revalidate: .* no regular expression"),
        (f'registry = "yes", {URL}', "registry: must be true or false"),
    ],
)
def test_an_error_names_its_mount_and_key(mounts, keys, said):
    with pytest.raises(UserError, match=f'mount."/a": {said}'):
        mounts(f'"/a" = {{ {keys} }}')
