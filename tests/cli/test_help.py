"""The defaults that --help states, against those that a command uses."""

import json
import re

import pytest

from xorcast_cli.commands.serve import settings_from
from xorcast_cli.main import _parse, main


def stated_defaults(command, capsys):
    with pytest.raises(SystemExit):
        _parse([command, "--help"])
    text = " ".join(capsys.readouterr().out.split())
    return [
        re.search(rf"{flag} [a-z][^(]*\(default: ([^,)]+)", text)[1]
        for flag in ("--slots T", "--warmup T0")
    ]


def used_defaults(command, capsys):
    assert main([command, "--json"]) == 0
    settings = json.loads(capsys.readouterr().out)["settings"]
    return settings["slots"], settings["warmup"]


def test_simulate_states_its_slots_and_warmup(capsys):
    stated = stated_defaults("simulate", capsys)
    assert tuple(map(int, stated)) == used_defaults("simulate", capsys)


def test_plan_states_its_own_slots_and_warmup(capsys):
    stated = stated_defaults("plan", capsys)
    assert stated == ["enough for the caches to settle", "a fifth of the slots"]
    slots, warmup = used_defaults("plan", capsys)
    assert slots > used_defaults("simulate", capsys)[0]
    assert warmup == slots // 5


@pytest.mark.parametrize(
    "flag",
    ["--listen", "--cache-size", "--max-stale", "--spool-size", "--upstream-timeout", "--ttl"],
)
def test_serve_does_the_same_when_given_a_stated_default(flag, capsys):
    def settings(*flags):
        return settings_from(_parse(["serve", "http://127.0.0.1:1/", *flags]))

    with pytest.raises(SystemExit):
        _parse(["serve", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    stated = re.search(rf" {flag} [A-Z:]+ [a-z][^(]*\(default ([\w.:]*\w)", text)[1]
    assert settings(flag, stated) == settings()
