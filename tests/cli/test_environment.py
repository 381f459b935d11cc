"""Flags against their variables."""

import pytest

from xorcast.errors import UserError
from xorcast_cli.daemon import token_from
from xorcast_cli.fanout_flags import fanout_from
from xorcast_cli.main import COMMANDS, _parse


@pytest.fixture
def parse(monkeypatch):
    def parse(line, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"XORCAST_{name}", str(value))
        return _parse(line.split())

    return parse


def test_a_flag_turns_a_switch_off(parse):
    options = parse("serve .", INSECURE="true", PREFETCH="true")
    assert (options.insecure, options.prefetch) == (True, True)
    options = parse("serve . --no-insecure --no-prefetch")
    assert (options.insecure, options.prefetch) == (False, False)


def test_another_transport_sets_the_nats_variable_aside(parse):
    variables = {"TRANSPORT": "nats", "NATS_URL": "127.0.0.1:9"}
    assert fanout_from(parse("serve .", **variables)).nats_url == "127.0.0.1:9"
    assert fanout_from(parse("serve . --transport nats")).nats_url == "127.0.0.1:9"
    assert fanout_from(parse("serve . --transport udp")).transport == "udp"
    with pytest.raises(UserError, match="go together"):
        fanout_from(parse("serve . --transport udp --nats-url 127.0.0.1:9"))


@pytest.mark.parametrize(
    ("name", "flag", "value"),
    [
        ("CLIENTS", "--clients=3", 3),
        ("CACHE_SIZE", "--cache-size=2KiB", 2048),
        ("PREFETCH", "--prefetch", True),
        ("LOG_LEVEL", "--log-level=info", "info"),
    ],
)
def test_a_bad_variable_matters_only_where_it_is_used(parse, name, flag, value):
    with pytest.raises(UserError, match=f"^XORCAST_{name}"):
        parse("serve .", **{name: "nonsense"})
    assert getattr(parse(f"serve . {flag}"), name.lower()) == value


@pytest.mark.parametrize("command", COMMANDS)
def test_help_needs_no_sound_variables(parse, command, capsys):
    with pytest.raises(SystemExit, match="0"):
        parse(f"{command} --help", LOG_LEVEL="loud", TOKEN="a", TOKEN_FILE="b")
    assert capsys.readouterr().out.startswith(f"usage: xorcast {command}")


@pytest.mark.parametrize("command", ["serve .", "client 127.0.0.1:9", "status 127.0.0.1:9"])
def test_either_token_flag_wins_over_both_variables(parse, command, tmp_path):
    (path := tmp_path / "token").write_text("filed")
    with pytest.raises(UserError, match="not both"):
        token_from(parse(command, TOKEN="set", TOKEN_FILE=tmp_path / "missing"))
    assert token_from(parse(f"{command} --token typed")) == "typed"
    assert token_from(parse(f"{command} --token-file {path}")) == "filed"
    with pytest.raises(UserError, match="not both"):
        token_from(parse(f"{command} --token set --token-file {path}"))


def test_status_finds_the_origin_as_a_client_does(parse):
    assert parse("status", URL="127.0.0.1:9").url == parse("client").url == "127.0.0.1:9"


def test_load_does_not_take_the_origins_seats_for_gateways(parse):
    line = "load 127.0.0.1:9 . --gateways 127.0.0.1:9"
    assert parse(line, CLIENTS=8).min_gateways is None
    options = parse(line, MIN_GATEWAYS=3, EXPECT_TRANSPORT="udp")
    assert (options.min_gateways, options.expect_transport) == (3, "udp")
