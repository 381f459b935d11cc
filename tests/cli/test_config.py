"""What `serve` makes of --mount and --config."""

import contextlib
from fractions import Fraction

import pytest

from xorcast_cli.commands.serve import settings_from
from xorcast_cli.main import _parse, main
from xorcast_server.files.mount_options import FolderOptions
from xorcast_server.upkeep.libraries import Library
from xorcast_server.upkeep.state import State

URL, OTHER = "http://127.0.0.1:9/a/", "http://127.0.0.1:9/b/"
FILE = f"""
cache-size = "2MB"
clients = 3
share = 0.25
prefetch = true
token-file = "token"
fresh-for = "60s"
ignore-param = "a, b"

[mount]
"/lessons" = {{ folder = "lessons", fresh-for = 5 }}

[mount."/w/"]
url = ["{URL}", {{ url = "{OTHER}", upstream-auth-file = "second" }}]
upstream-auth-file = "first"
ignore-param = ["c"]

[mount."/plain"]
url = "{URL}"
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "etc" / "lessons").mkdir(parents=True)
    for name, text in {"token": "T", "first": "a:1", "second": "b:2", "x.toml": FILE}.items():
        (tmp_path / "etc" / name).write_text(text)
    return tmp_path / "etc" / "x.toml"


def settings(*arguments):
    return settings_from(_parse(["serve", *map(str, arguments)]))


def test_a_file_sets_flags_and_mounts_with_paths_beside_it(config):
    got = settings("--config", "etc/x.toml")
    assert (got.cache_size, got.clients, got.share) == (2_000_000, 3, Fraction(1, 4))
    assert (got.prefetch, got.token) == (True, "T")
    lessons, mirrored, plain = got.all_mounts.values()
    assert lessons == FolderOptions(config.parent / "lessons", 5)
    assert [(str(url), auth) for url, auth in mirrored.servers] == [(URL, "a:1"), (OTHER, "b:2")]
    assert (mirrored.ignore_param, mirrored.fresh_for) == (("c",), 60)
    assert (plain.ignore_param, plain.upstream_auth) == (("a", "b"), "")
    assert {path.name for path in got.hidden} == {"token", "first", "second"}


def test_flags_and_variables_win_over_the_file(config, monkeypatch):
    monkeypatch.setenv("XORCAST_CLIENTS", "5")
    flags = "--cache-size=1MB --no-prefetch --token=U --fresh-for=7s", f"--mount=/w={OTHER}"
    got = settings("--config", config, *" ".join(flags).split())
    assert (got.cache_size, got.clients, got.prefetch, got.token) == (1_000_000, 5, False, "U")
    assert [mount.fresh_for for mount in got.all_mounts.values()] == [5, 7, 7]
    assert [(str(url), auth) for url, auth in got.all_mounts["/w/"].servers] == [(OTHER, "")]


def test_a_login_is_for_the_root_alone_and_a_repeated_path_gives_mirrors(config, monkeypatch):
    monkeypatch.setenv("XORCAST_UPSTREAM_AUTH", "Bearer T")
    (config.parent / "a b").mkdir()
    monkeypatch.setenv("XORCAST_MOUNT", f"/m={URL} /f=etc/a b /m/={OTHER}")
    root, mirrored, folder = settings("--clients", 2, URL, "--no-prefetch").all_mounts.values()
    assert (root.upstream_auth, folder.root.name) == ("Bearer T", "a b")
    assert [(str(url), auth) for url, auth in mirrored.servers] == [(URL, ""), (OTHER, "")]


def test_the_default_state_stays_as_mounts_come_and_go(config, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(config.parent / "state"))
    assert not Library(settings("--config", config)).state_dir.exists()  # a start that fails
    (first := Library(settings(OTHER)).state_dir).mkdir(parents=True)
    assert (
        Library(settings("etc/lessons", f"--mount=/m={URL}", f"--mount=/m={OTHER}")).state_dir
        == first
    )
    assert Library(settings("--config", config)).state_dir == first
    config.write_text('[mount."/"]\nfolder = "lessons"')
    assert Library(settings("--config", config)).state_dir == first
    assert Library(settings("etc/lessons")).state_dir != first


def test_a_second_origin_of_one_source_is_told_to_name_its_state(config, monkeypatch, capsys):
    monkeypatch.setenv("XDG_STATE_HOME", str(config.parent / "state"))
    with contextlib.closing(State(Library(settings(URL)).state_dir)):
        assert main(["serve", f"--mount=/a={OTHER}", f"--mount=/b={URL}", "--listen=127.0.0.1:0"])
    assert "its own --state-dir" in capsys.readouterr().err


M = '[mount."/m"]\n'
W = f'{M}url = "{URL}"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("clients = 2\ncache-size = 20GB", "at line 2"),
        ('clients = 2\ntoken = "secret', "line 2, the last"),
        (b'\n\ntoken = "\xff"', "line 3 is not UTF-8"),
        ("a = " + "[" * 5000, "too deep"),
        ("cache_size = 1", "unknown key 'cache_size'; is it cache-size?"),
        ('config = "x.toml"', "unknown key 'config'"),
        ('cache-size = "much"', "x.toml: cache-size: "),
        ("clients = [1]", "clients: must be one number"),
        ("clients = 1.5", "clients: must be a whole number"),
        ('prefetch = "yes"', "prefetch: must be true or false"),
        ('scheme = "best"', "scheme: must be one of"),
        ("state-dir = 1", "state-dir: must be text"),
        (f'transport = "udp"\ngroup = "x"\n{W}', "--group: cannot read"),
        ("token = 1.50", "token: must be text"),
        (f'{M}url = "http://a b/"', "url: 'http://a b/' is no URL"),
        ("clients = 2", "give a folder or a URL"),
        ('mount = "/m=."', "mount: each needs a table"),
        ('[mount]\n"/m" = "."', 'mount."/m": must be a table'),
        ('[mount.m]\nfolder = "."', 'mount."m": a mount\'s path begins with /'),
        ('[mount."/a/../b"]\nfolder = "."', "is made of letters"),
        ('[mount."/a\\n"]\nfolder = "."', "is made of letters"),
        ('[mount."/-/x"]\nfolder = "."', "for themselves"),
        (f'{W}[mount."/m/"]\nfolder = "."', "mounted twice"),
        (M, "needs either url or folder"),
        (f'{W}folder = "."', "needs either url or folder"),
        (f'{M}folder = "none"', "none' does not exist"),
        (f'{M}folder = "."\nforce-fresh = true', "force-fresh needs a url"),
        (f"{M}url = []", "url: the list is empty"),
        (f'{M}url = ["{URL}", "{URL}"]', "each only once"),
        (f'{M}url = "http://me:secret@127.0.0.1/"', "url: a URL cannot hold credentials"),
        (f"{W}clients = 2", "belongs above the first table"),
        (f"{W}fresh = 2", "mount.\"/m\": unknown key 'fresh'; is it fresh-for?"),
        (f'{W}upstream-timeout = "2h"', 'mount."/m": --upstream-timeout must'),
        (f'{W}upstream-ca-file = "token"', 'mount."/m": cannot use --upstream-ca-file'),
        (f'upstream-auth-file = "first"\n{W}[mount."/n"]\nurl = "{URL}"', "unclear which server"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_mistake_gets_one_line_with_its_line_or_key(config, text, message, capsys):
    config.write_bytes(text if isinstance(text, bytes) else text.encode())
    assert main(["serve", "--config", str(config), "--listen=127.0.0.1:0"]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and "secret" not in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--mount /m", "/PATH=DIR or /PATH=URL"),
        (". --mount /=etc", "only URLs can be mirrors"),
        ("--mount /m=none", "--mount /m/: 'none' does not exist"),
        ("--config none", "cannot read --config"),
    ],
)
def test_so_does_one_in_a_flag(config, arguments, message, capsys):
    assert main(["serve", *arguments.split(), "--listen=127.0.0.1:0"]) == 2
    assert message in capsys.readouterr().err
